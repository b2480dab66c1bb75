"""The user equilibrium beside the system optimum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from phflow._common import Array, number_text, text_table
from phflow._libraries import FloatSeries, pd
from phflow.results.comparison import figure_text
from phflow.results.result import Result

_STATES = ("equilibrium", "optimum")


@dataclass(frozen=True, eq=False, repr=False)
class Anarchy:
    """The user `equilibrium`, which minimizes Beckmann's function, and the system `optimum`."""

    equilibrium: Result
    optimum: Result
    _times: tuple[Array, Array]  # on each edge, at either
    _totals: tuple[float, float]
    _tolls: Array

    @property
    def ratio(self) -> float:
        """The price of anarchy: the total travel time at the equilibrium, over that at the optimum."""
        selfish, best = self._totals
        return selfish / best if best > 0 else 1.0 if selfish == best else float("nan")

    @property
    def table(self) -> pd.DataFrame:
        """A row for each of the two, with the `total_cost` that all users pay together."""
        return pd.DataFrame(self._rows()[1:], columns=self._rows()[0]).set_index("flow")

    @property
    def edges(self) -> pd.DataFrame:
        """By edge: the flow and travel time at the equilibrium and at the optimum, and the marginal toll."""
        rows = self._edge_rows()
        return pd.DataFrame(rows[1:], columns=rows[0]).set_index("edge")

    @property
    def tolls(self) -> FloatSeries:
        """By edge: the delay that one more user causes the others. It makes the optimum an equilibrium."""
        return pd.Series(self._tolls, self.optimum.flow.index, name="tolls", copy=True)

    def _rows(self) -> list[list[Any]]:
        both = zip(_STATES, (self.equilibrium, self.optimum), self._totals, strict=True)
        rows = ([state, result.status, total, result.gap, result.seconds] for state, result, total in both)
        return [["flow", "status", "total_cost", "gap", "seconds"], *rows]

    def _edge_rows(self) -> list[list[Any]]:
        columns = self.equilibrium._flow, self.optimum._flow, *self._times, self._tolls
        rows = zip(self.optimum._network.edges.ids, *(column.tolist() for column in columns), strict=True)
        headings = [f"{state}_{what}" for what in ("flow", "time") for state in _STATES]
        return [["edge", *headings, "toll"], *map(list, rows)]

    def __repr__(self) -> str:
        names, *rows = self._rows()
        cells = [names, *([figure_text(name, x) for name, x in zip(names, row, strict=True)] for row in rows)]
        return f"{text_table(cells, left=2)}\nprice of anarchy: {number_text(self.ratio, 6)}"
