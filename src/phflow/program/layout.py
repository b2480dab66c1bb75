"""Where in time the edges and the rows of a time-expanded network lie, to match them with another grid's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.discretization.time_schemes import TimeScheme


class Run(NamedTuple):
    """Consecutive edges or rows: `width` of them for each step, which ends at one of the `times`."""

    times: Array
    width: int


@dataclass(frozen=True)
class Layout:
    """The columns and the rows of a time-expanded program, each as a sequence of runs."""

    copies: TimeScheme
    columns: list[Run]
    rows: list[Run]

    def sources_in(self, other: Layout) -> tuple[Array, Array]:
        """Return, for each column and for each row, the index of the one in `other` that covers its time."""
        return _sources(self.columns, other.columns), _sources(self.rows, other.rows)


def _sources(runs: list[Run], others: list[Run]) -> Array:
    sources, first = [np.empty(0, dtype=int)], 0
    for run, other in zip(runs, others, strict=True):
        middles = run.times - np.diff(run.times, prepend=0) / 2
        step = np.minimum(np.searchsorted(other.times, middles), len(other.times) - 1)
        sources.append(first + (step[:, None] * run.width + np.arange(run.width)).ravel())
        first += len(other.times) * other.width
    return np.concatenate(sources)
