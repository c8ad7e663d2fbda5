"""A gateway, receivers and an operator under faults. HYPERWEIR_SEEDS sets how many seeds run."""

import os

import pytest

from hyperweir._gateway.delivery.consumer import Consumer
from hyperweir._gateway.log.ack_table import AckTable
from hyperweir._gateway.monitor import health
from support.simulated_site import Site

pytestmark = pytest.mark.usefixtures("slow")


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYPERWEIR_SEEDS", 6))))
def test_each_record_is_in_a_file_once_or_is_counted_as_lost(seed, tmp_path):
    assert Site(seed, tmp_path).run(faults=30)["accepted"] > 100


@pytest.mark.parametrize(
    ("owner", "name", "broken", "complaint"),
    [
        (Consumer, "resend_if_needed", lambda *_: None, "does not come to rest"),
        (
            AckTable,
            "_lose",
            lambda _, __, account, *span: account.settle(*span),
            "over a loss|gone",
        ),
        (health, "_of_receivers", lambda *_: (), "healthy over a loss"),
    ],
    ids=["nothing is sent again", "no loss is counted", "no loss is a problem"],
)
def test_the_simulation_notices_a_fault(monkeypatch, tmp_path, owner, name, broken, complaint):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(20):
            (tmp_path / str(seed)).mkdir()
            site = Site(seed, tmp_path / str(seed))
            site.padding = "x" * 600 * (owner is not Consumer)
            site.run(faults=20)
