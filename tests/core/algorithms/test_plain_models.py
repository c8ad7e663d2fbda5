"""`weir` and the paper's inexact algorithms against their plain versions."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperweir import Partitioner
from support import models
from support.weir_model import Weir

RULE = {"parts": 13, "balance": "spread"}


@pytest.mark.parametrize(
    ("algorithm", "model", "options"),
    [
        ("random", models.Random, {}),
        ("minmax-l", models.ShortLists, {"ell": 2}),
        ("minmax-bf", models.Bloom, {"bits": 1 << 20, "hashes": 4}),
        ("minmax-mh", models.MinHash, {"hashes": 1}),
    ],
)
def test_it_cuts_as_much_as_its_plain_version(algorithm, model, options):
    rng = random.Random(1)
    groups = [rng.randrange(400) for _ in range(3000)]
    rows = [[6 * group + net for net in rng.sample(range(7), 3)] for group in groups]
    ours, plain = Partitioner(algorithm=algorithm, **RULE, **options), model(**RULE, **options)
    cuts = [models.cut(rows, list(map(core.assign, rows))) for core in (ours, plain)]
    assert cuts[0] == pytest.approx(cuts[1], rel=0.1)


@settings(max_examples=80)
@given(
    parts=st.sampled_from([1, 5, 32, 33, 96, 97, 256, 257, 700]),
    rule=st.sampled_from(
        [{"balance": "spread"}, {"burst": 3}, {"max_lead": 2}, {"balance": "final"}]
    ),
    net_count=st.sampled_from([6, 40, 400]),
    most_cost=st.sampled_from([0, 3, 2000]),
    most_weight=st.sampled_from([1, 4]),
    seed=st.integers(0, 1000),
)
def test_weir_chooses_as_its_plain_version(parts, rule, net_count, most_cost, most_weight, seed):
    rng = random.Random(seed)
    weights = [rng.randint(1, most_weight) for _ in range(2 * parts + 100)]
    total = {"total": sum(weights)} if rule.get("balance") == "final" else {}
    ours, plain = Partitioner(parts, **rule, **total), Weir(parts=parts, **rule, **total)
    centre = 0
    for weight in weights:
        centre = rng.choice([centre, rng.randrange(net_count)])
        nets = [(centre + rng.randrange(12)) % net_count for _ in range(rng.randrange(9))]
        costs = [rng.randint(1, most_cost) for _ in nets] if most_cost else None
        assert ours.assign(nets, weight, costs) == plain.assign(nets, weight, costs)
