"""The user equilibrium beside the system optimum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from phflow._common import Array, number_text, text_table
from phflow._libraries import FloatSeries, pd
from phflow.results.comparison import figure_text
from phflow.results.result import Result
from phflow.results.writing import as_frame, as_rows


@dataclass(frozen=True, eq=False, repr=False)
class Anarchy:
    """The user `equilibrium`, which minimizes Beckmann's function, and the system `optimum`."""

    equilibrium: Result
    optimum: Result
    _times: tuple[Array, Array]  # the travel time on each edge, at the equilibrium and at the optimum
    _totals: tuple[float, float]  # the total travel time of all users, likewise
    _tolls: Array

    @property
    def ratio(self) -> float:
        """The price of anarchy: the total travel time at the equilibrium, over that at the optimum."""
        selfish, best = self._totals
        return selfish / best if best > 0 else 1.0 if selfish == best else float("nan")

    @property
    def table(self) -> pd.DataFrame:
        """A row for each of the two, with the `total_cost` that all users pay together."""
        return as_frame(self._rows())

    @property
    def edges(self) -> pd.DataFrame:
        """By edge: the flow and travel time at the equilibrium and at the optimum, and the marginal toll."""
        return as_frame(self._edge_rows())

    @property
    def tolls(self) -> FloatSeries:
        """By edge: the delay that one more user causes the others. It makes the optimum an equilibrium."""
        return pd.Series(self._tolls, self.optimum.flow.index, name="tolls", copy=True)

    def _rows(self) -> list[list[Any]]:
        both = zip(("equilibrium", "optimum"), (self.equilibrium, self.optimum), self._totals, strict=True)
        rows = ([state, result.status, total, result.gap, result.seconds] for state, result, total in both)
        return [["flow", "status", "total_cost", "gap", "seconds"], *rows]

    def _edge_columns(self) -> dict[str, Any]:
        flows = {"equilibrium_flow": self.equilibrium._flow, "optimum_flow": self.optimum._flow}
        times = {"equilibrium_time": self._times[0], "optimum_time": self._times[1]}
        return flows | times | {"toll": self._tolls}

    def _edge_rows(self) -> list[list[Any]]:
        return as_rows({"edge": self.optimum._network.edges.ids} | self._edge_columns())

    def __repr__(self) -> str:
        names, *rows = self._rows()
        cells = [names, *([figure_text(name, x) for name, x in zip(names, row, strict=True)] for row in rows)]
        return f"{text_table(cells, left=2)}\nprice of anarchy: {number_text(self.ratio, 6)}"
