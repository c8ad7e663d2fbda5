"""The runs that a gateway remembers, by which it learns that it was restored from a backup.

A restored gateway goes on from an old `seq`, so its first runs may use `seq`s a second time.
Those runs are *forks*. Every set of records lists a fork under its alias, as an epoch of its own.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

_MAX_FORKS = 256  # a restore adds one or two


class Past(NamedTuple):
    """Each run that has committed a batch after the batch `after`, with its last one."""

    runs: dict[str, int]  # the oldest first
    after: int

    @classmethod
    def read(cls, fields: Any) -> "Past":
        runs, after = fields
        return cls({str(run): int(last) for run, last in runs.items()}, int(after))

    @property
    def latest_run(self) -> str:
        return next(reversed(self.runs), "")

    def lacks(self, earlier: "Past") -> bool:
        """Whether a batch is forgotten here that the gateway had when it gave `earlier`."""
        run = earlier.latest_run
        return earlier.runs.get(run, 0) > max(self.after, self.runs.get(run, 0))


def with_forks(known: list[str], heard: Iterable[object]) -> list[str]:
    """Each fork is named by its alias."""
    return list(dict.fromkeys([*known, *(str(alias)[:64] for alias in heard)]))[:_MAX_FORKS]
