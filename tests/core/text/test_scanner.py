import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperweir_core.base.keys import keys_of
from hyperweir_core.text.jsontext import value_end
from hyperweir_core.text.record import Collector
from hyperweir_core.text.scanner import DONE, Scanner


def scan(data, format="auto", words=False, by_line=False):
    """The records as they would be published, and (line, reason, cause) of each refusal."""
    collector, refusals = Collector(), []
    scanner = Scanner(collector, 1000, 20)
    scanner.start(data.encode() if isinstance(data, str) else data, format, words, by_line)
    while scanner.run() != DONE:
        reason, cause, line, _ = scanner.refusal(10)
        refusals.append((line, reason, cause))
    texts = [b'{"vertex":%b%b}' % (r[0] or b"null", r[4]) for r in collector.records]
    for text, record in zip(texts, collector.records, strict=True):
        assert record[2] == keys_of(json.loads(text)["nets"]).tobytes()
    return [text.decode() for text in texts], refusals


def vertices(data, **options):
    records, refusals = scan(data, **options)
    return [json.loads(record)["vertex"] for record in records], [r[0] for r in refusals]


@pytest.mark.parametrize("line", ["7 12 34", "7,12,34\r\n", "\t7;12 ,34, \n\n", "\ufeff007 12 034"])
def test_text(line):
    assert scan(line) == (['{"vertex":7,"nets":[12,34]}'], [])


def test_words_stay_text():
    records, _ = scan('a"b \\ 007 é -4 {x}', words=True)
    assert json.loads(records[0]) == {"vertex": 'a"b', "nets": ["\\", "007", "é", -4, "{x}"]}


def test_json_comes_out_as_it_went_in():
    payload = '{"t": 1.50, "big": 123456789012345678901234567890, "e": 1E400, "s": "\\u00e9é"}'
    records, _ = scan(
        f'{{"nets": [1, "\\u0078"],\n "payload":\n{payload}, "vertex": "7", "rssi": -3}}'
    )
    assert records == [f'{{"vertex":"7","nets": [1, "\\u0078"],"payload": {payload},"rssi": -3}}']


@pytest.mark.parametrize(
    ("bad", "reason", "cause"),
    [
        ("online", "bad_text", "unsigned"),
        ("5", "bad_text", "at least one net"),
        ("5 -1", "bad_text", "unsigned"),
        ("5 18446744073709551616", "bad_text", "64-bit"),
        ("5 " + "1 " * 21, "too_large", "max_nets"),
        ('{"nets": [], "payload": "%s"}' % ("x" * 1000), "too_large", "max_record"),
        ('{"vertex": 5}', "bad_record", "missing"),
        ('{"vertex": 1.5, "nets": []}', "bad_record", "vertex"),
        ('{"nets": [true]}', "bad_record", "a net"),
        ('{"nets": "ab"}', "bad_record", "array"),
        ('{"nets": [], "nets": []}', "bad_record", "twice"),
        ('{"nets": [], "weight": 0}', "bad_record", "weight"),
        ('{"nets": [], "\\u0074o": 1}', "bad_record", "reserved"),
        ('{"nets": [], "payload": nan}', "bad_json", "nan"),
        ('{"nets": [], "payload": -Infinity}', "bad_json", "nan"),
        ('{"nets": [1, 2', "bad_json", "expected"),
        ('{"nets": [1,', "bad_json", "expected"),
        ('{"nets": ["a', "bad_json", "not closed"),
        ('{"nets": [], "payload": ' + "[" * 10_000, "bad_json", "64 deep"),
        (b'{"nets": ["\xff"]}', "bad_json", "UTF-8"),
        (b'{"nets": ["\xed\xa0\x80"]}', "bad_json", "UTF-8"),
        ("[" * 10_000, "bad_json", "64 deep"),
    ],
    ids=lambda value: repr(value)[:30],
)
@pytest.mark.parametrize("after", [b"2 3", b'{"vertex":2,"nets":[]}'])
def test_a_bad_record_costs_only_itself(bad, reason, cause, after):
    data = b"1 2\n" + (bad.encode() if isinstance(bad, str) else bad) + b"\n" + after
    records, refusals = scan(data)
    assert [json.loads(record)["vertex"] for record in records] == [1, 2]
    assert [(line, why) for line, why, _ in refusals] == [(2, reason)] and cause in refusals[0][2]


def test_a_bad_element_costs_only_itself():
    good = '{"vertex":%d,"nets":[]}'
    data = f'[{good % 1}, 5, {{"nets":[nan],"s":"],"}},\n{good % 2}, {{}}]\n3 4\n[]'
    assert vertices(data) == ([1, 2, 3], [1, 1, 2])


def test_the_inside_of_broken_json_is_not_taken_for_text_records():
    assert vertices('{\n  "nets": [\n    1, 2\n  ],\n  "payload": nan\n}\n8 9') == ([8], [1])
    assert vertices('{"vertex":1,"nets":[]} 5 6') == ([1], [1])


def test_the_search_for_the_end_of_broken_elements_is_bounded():
    """Were each line to search the rest of the message, the work would be quadratic."""
    good = '[nan,{"vertex":1,"nets":[]}]\n2 3'
    assert vertices("[[x\n" + good)[0] == [1, 2]
    assert vertices("[[x\n" * 1000 + good)[0] == [2]


def test_formats_can_be_forced():
    both = '1 2\n{"vertex":3,"nets":[]}'
    assert vertices(both, format="text") == ([1], [2])
    assert vertices(both, format="json") == ([3], [1])
    assert vertices('{"vertex":1,\n"nets":[]}\n[\n4 5', by_line=True) == ([4], [1, 2, 3])


JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=8,
)


@given(JSON, st.booleans(), st.integers(0, 200), st.binary(max_size=2))
def test_the_json_check_agrees_with_the_standard_library(value, ascii, at, junk):
    def refuse(constant):
        raise ValueError(constant)

    whole = json.dumps(value, ensure_ascii=ascii).encode()
    assert value_end(whole + b" ,x", 0, 100) == len(whole)
    changed = (whole[: at % len(whole)] + junk + whole[at % len(whole) + 1 :]).strip(b" \t\r\n")
    verdicts = []
    for check in (
        lambda: json.loads(changed.decode(), parse_constant=refuse) or True,
        lambda: value_end(changed, 0, 100) == len(changed),
    ):
        try:
            verdicts.append(bool(check()))
        except ValueError:
            verdicts.append(False)
    assert verdicts[0] == verdicts[1]
