"""`hyperweir compare`."""

import json
import os
import sys
import warnings
from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from typing import Any

from hyperweir._cli.flags import add_settings, given
from hyperweir._cli.terminal import Progress, table
from hyperweir._config import parse
from hyperweir._daemon.plan import budget_for
from hyperweir._errors import InputError, OptionError
from hyperweir._offline import compare, formats
from hyperweir._offline.reading import FileOptions
from hyperweir._options import ALGORITHMS, IMBALANCE_TOLERANCE, make_options
from hyperweir._schema import MIB, Check, build, choice, integer, show_size, size, within

_DEFAULT_PLOT = "compare.png"
_GET_MATPLOTLIB = "`pip install matplotlib`, or with the Debian package, python3-matplotlib"


def add_arguments(parser: ArgumentParser) -> None:
    usual = ",".join(name for name in ALGORITHMS if name != "minmax")
    parser.add_argument("file", metavar="FILE", help="a recording, or any hypergraph file")
    parser.add_argument("-k", "--parts", type=int, required=True, metavar="K")
    parser.add_argument("--algorithms", default=usual, metavar="A,B", help="default: %(default)s")
    parser.add_argument(
        "--memory", default="1MiB,4MiB,16MiB", metavar="A,B", help="default: %(default)s"
    )
    parser.add_argument(
        "--burst", default="8,32,128,512", metavar="A,B", help="default: %(default)s"
    )
    parser.add_argument("--imbalance", type=float, default=0.1, help="default: %(default)s")
    parser.add_argument(
        "--plot", metavar="F", help=f"where to draw ({_DEFAULT_PLOT}; needs matplotlib)"
    )
    parser.add_argument("--no-plot", action="store_true", help="draw nothing")
    parser.add_argument("--json", action="store_true", help="print JSON, and draw only with --plot")
    add_settings(parser, FileOptions, "reading")


def _list(key: str, check: Check, text: str) -> list[Any]:
    words = (word.strip() for word in text.split(","))
    return list(dict.fromkeys(within(key, check, int(w) if w.isdecimal() else w) for w in words))


def _table(trials: list[compare.Trial], even: list[compare.Trial], best: compare.Trial) -> str:
    """By cut. Where more memory changes nothing, only the least is listed."""
    rows: dict[object, tuple[object, ...]] = {}
    for t in sorted(trials, key=lambda trial: (trial.cut, trial.memory)):
        mark = "<- suggested" if t is best else "" if t in even else "too uneven"
        setting = t.algorithm, show_size(t.memory), t.burst
        result = t.cut, f"{t.imbalance:.1%}", t.evictions, f"{t.seconds:.3f}", mark
        rows.setdefault((t.algorithm, t.burst, t.cut, t.imbalance), (*setting, *result))
    headings = "algorithm", "memory", "burst", "cut", "imbalance", "evictions", "seconds", ""
    return table([headings, *rows.values()])


def _suggestion(trial: compare.Trial, parts: int, imbalance: float) -> str:
    section = {
        "parts": parts,
        "algorithm": trial.algorithm,
        "imbalance": imbalance,
        "burst": trial.burst,
    }
    config = parse({"partition": section, "source": {"type": "mqtt", "topic": "sensors/#"}})
    budget = max(budget_for(config, trial.memory), 32 * MIB)
    lines = [f"{key} = {value!r}".replace("'", '"') for key, value in section.items()]
    note = f"# leaves the core at least {show_size(trial.memory)}"
    return "\n".join(
        ["[node]", f'ram_budget = "{budget // MIB}MiB"  {note}', "", "[partition]", *lines]
    )


def run(arguments: Namespace) -> None:
    parts, imbalance = arguments.parts, arguments.imbalance
    make_options({"parts": parts, "imbalance": imbalance})
    algorithms = _list("algorithms", choice(*ALGORITHMS), arguments.algorithms)
    memories = _list("memory", size(1), arguments.memory)
    bursts = _list("burst", integer(1, 1 << 62), arguments.burst)
    can_plot = find_spec("matplotlib") is not None
    if arguments.plot and not can_plot:
        raise OptionError("plot", f"needs {_GET_MATPLOTLIB}")
    if arguments.plot and not arguments.plot.lower().endswith((".png", ".svg", ".pdf")):
        raise OptionError("plot", "the name must end in .png, .svg or .pdf")
    block = formats.read(arguments.file, build(FileOptions, given(arguments, FileOptions))).whole()
    if not len(block):
        raise InputError(f"{arguments.file}: there are no records")
    trials = []
    with Progress("comparing") as progress:
        for trial in compare.run_trials(block, parts, imbalance, algorithms, memories, bursts):
            trials.append(trial)
            progress(len(trials), len(algorithms) * len(memories) * len(bursts))
    even = compare.even_enough(trials, imbalance)
    best = compare.pick(even)
    if best.imbalance > imbalance + IMBALANCE_TOLERANCE:
        warnings.warn(
            f"the suggestion ends {best.imbalance:.0%} uneven: the recording is short for "
            "so many parts. Record more, or try a smaller --burst",
            stacklevel=1,
        )
    suggestion = _suggestion(best, parts, imbalance)
    if arguments.json:
        print(
            json.dumps(
                {
                    "trials": [t._asdict() for t in trials],
                    "suggested": best._asdict(),
                    "config": suggestion,
                }
            )
        )
    else:
        print(f"{_table(trials, even, best)}\n\n{suggestion}")
    path = arguments.plot or (None if arguments.json else _DEFAULT_PLOT)
    if path and can_plot and not arguments.no_plot:
        compare.plot(trials, even, best, f"{os.path.basename(arguments.file)}, K = {parts}", path)
        print(f"The plot is in {path}.", file=sys.stderr)
    elif path and not arguments.no_plot:
        print(f"A plot needs {_GET_MATPLOTLIB}.", file=sys.stderr)
