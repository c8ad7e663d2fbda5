"""The costs of a graph's edges, in an edge list."""

import re

import numpy as np

from hyperweir._errors import OptionError
from hyperweir._library.arrays import Ints
from hyperweir._library.options import MAX_AMOUNT
from hyperweir._offline.fields import Fields, texts_of
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.text import Text, whole_number
from hyperweir._schema import suggest
from hyperweir_core.files.names import Names

_WEIGHT = "weight"


def _value_in(field: str, key: str) -> str:
    """networkx writes an edge's attributes as a dict. An edge without the key costs 1 there."""
    if not (key and field.startswith("{")):
        return field
    found = re.search(rf"""(["']){re.escape(key)}\1\s*:\s*(?:np\.\w+\()?([^,)}}]*)""", field)
    return found[2] if found else "1"


def column_named(key: str, names: list[str], column: str | int) -> int:
    """The place of the column that the option `key` gives."""
    if isinstance(column, str) and column in names:
        return names.index(column)
    if isinstance(column, str):
        raise OptionError(key, f"there is no column {column!r}{suggest(column, names)}")
    if column > len(names):
        raise OptionError(key, f"there is no column {column}; the first row has {len(names)}")
    return column - 1


def choose_cost(text: Text, rows: list[list[str]], layout: Layout) -> None:
    """Fills the layout in, and says what is passed over. `rows` begin with any header."""
    options = layout.options
    first = rows[0]
    others = [i for i in range(layout.width) if i not in layout.columns]
    if options.unweighted or not (others or options.cost):
        return
    dicts = [row[-1] for row in rows if row[-1].startswith("{")]
    key = options.cost if isinstance(options.cost, str) else _WEIGHT
    has_key = any(re.search(rf"""["']{re.escape(key)}["']\s*:""", field) for field in dicts)
    named = [i for i in others if first[i].strip().lower() in (_WEIGHT, "weights")]
    if has_key and not isinstance(options.cost, int):
        if options.cost or all(whole_number(_value_in(d, key)) is not None for d in dicts):
            layout.cost_column = layout.width - 1
            layout.cost_key = key
        else:
            cause = "the weights are passed over, as they are not whole numbers"
            text.warn(None, f"{cause}; scale them for --cost, or give --unweighted")
    elif options.cost:
        layout.cost_column = column_named("cost", first, options.cost)
        layout.cost_key = _WEIGHT
        if layout.cost_column in layout.columns:
            raise OptionError("cost", "names a column that has an end of the edge")
    elif layout.header and named:
        layout.cost_column = named[0]
    elif dicts and set(dicts) != {"{}"}:
        text.tell("the edges' attributes are passed over; --cost KEY takes one as the cost")
    elif not dicts:
        column = first[others[-1]][:40] if layout.header else others[-1] + 1
        text.tell(f"the other columns are passed over; --cost {column} takes that one as the cost")


def read_costs(text: Text, rows: Fields, column: int, key: str) -> Ints:
    words = Names()
    numbers = rows.numbers(rows.firsts + column, words)
    costs = []
    for number, word in enumerate(texts_of(words)):
        value = _value_in(word, key)
        cost = whole_number(value)
        if cost is None or cost > MAX_AMOUNT:
            cause = f"the weight {value[:40]!r} is not a whole number from 0 to {MAX_AMOUNT}"
            line = rows.lines[(numbers == number).argmax()]
            raise text.error(line, f"{cause}; scale the weights, or give --unweighted")
        costs.append(cost)
    return np.array(costs, np.uint32)[numbers]
