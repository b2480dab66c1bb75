"""Several results side by side: of methods, of scenarios, or an equilibrium and the system optimum."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import phflow
from phflow._common import Array, FilePath, Id, number_text, printable, text_table
from phflow._libraries import Axes, FloatSeries, pd
from phflow.errors import PhflowError, status_of, without_advice
from phflow.results.result import Reported, Result

_FIGURES = (
    "objective",
    "gap",
    "discretization_error",
    "violation",
    "variables",
    "constraints",
    "iterations",
    "seconds",
)
ResultOrError = Result | PhflowError
_Default = TypeVar("_Default")


def figure_text(name: str, value: Any) -> str:
    """Format a figure of a result, such as its "gap" or its "seconds", for a table."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if name in ("gap", "violation", "discretization_error"):
        return f"{value:.1e}" if value else "0"
    if name == "seconds":
        return f"{value:.3f}"
    return number_text(value, 9) if isinstance(value, float) else str(value)


def _as_frame(rows: list[list[Any]]) -> pd.DataFrame:
    """Return the rows below the headings as a DataFrame, with the first column as its index."""
    return pd.DataFrame(rows[1:], columns=rows[0]).set_index(rows[0][0])


class Note(NamedTuple):
    """Why a method has no result."""

    status: str  # "refused" or "failed"
    message: str


class Comparison(Mapping[str, Reported]):
    """The result of each method, by name. `notes` says why any other method has none."""

    def __init__(self, answers: Mapping[str, Reported | Note]) -> None:
        self._answers = dict(answers)
        self._results = {name: answer for name, answer in answers.items() if not isinstance(answer, Note)}

    def __getitem__(self, method: str) -> Reported:
        return self._results[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def notes(self) -> dict[str, str]:
        """By method: why it has no result."""
        return {name: answer.message for name, answer in self._answers.items() if isinstance(answer, Note)}

    def _rows(self) -> list[dict[str, Any]]:
        timed = any(getattr(result, "horizon", None) for result in self._results.values())
        figures = [name for name in _FIGURES if timed or name != "discretization_error"]
        return [
            {"method": method, "status": answer.status}
            | {name: getattr(answer, name, None) for name in figures}
            for method, answer in self._answers.items()
        ]

    def _cells(self) -> list[list[str]]:
        rows = self._rows()
        header = [name.replace("discretization_error", "grid error") for name in rows[0]]
        return [header, *([figure_text(name, value) for name, value in row.items()] for row in rows)]

    @property
    def table(self) -> pd.DataFrame:
        """A row per method, with its status, objective, gap, size and time."""
        return pd.DataFrame(self._rows()).set_index("method")

    def write_html(self, path: FilePath) -> None:
        """Write a self-contained page with the table, the mathematics, and each method's iterates."""
        phflow._write_page(self, path)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each method's gap by iteration; returns the axes."""
        return phflow.plot(self, ax=ax)

    def __repr__(self) -> str:
        notes = [f"{method}: {note}" for method, note in self.notes.items()]
        return "\n".join([text_table(self._cells(), left=2), *notes])

    def _repr_html_(self) -> str:
        return phflow._notebook_view(self)


class Sweep(Mapping[Id, Result]):
    """The result of each scenario, by name. Asking for one that has none raises its error.

    `table` has a row for every scenario; iteration passes only those with a result.
    """

    def __init__(self, base: ResultOrError, answers: Mapping[Id, ResultOrError]) -> None:
        self._base, self._answers = base, dict(answers)

    def __getitem__(self, name: Id) -> Result:
        return _result(self._answers[name])

    def __contains__(self, name: Any) -> bool:
        return isinstance(self._answers.get(name), Result)

    def __iter__(self) -> Iterator[Id]:
        return filter(self.__contains__, self._answers)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def get(self, name: Id, default: _Default | None = None) -> Result | _Default | None:  # type: ignore[override]
        """Return a scenario's result, or `default` if it has none."""
        return answer if isinstance(answer := self._answers.get(name), Result) else default

    @property
    def base(self) -> Result:
        """The result of the unchanged network."""
        return _result(self._base)

    def _rows(self) -> list[list[Any]]:
        """Return a row of headings, and a row for each scenario."""
        base = self._base.objective if isinstance(self._base, Result) else math.nan
        return [["scenario", "objective", "status", "change", "message"]] + [
            [name, answer.objective, answer.status, answer.objective - base, ""]
            if isinstance(answer, Result)
            else [name, math.nan, status_of(answer), math.nan, without_advice(answer)]
            for name, answer in self._answers.items()
        ]

    @property
    def table(self) -> pd.DataFrame:
        """By scenario: `objective`, `status`, the `change` from the base, and any error's `message`."""
        return _as_frame(self._rows())

    def __repr__(self) -> str:
        base, rows = self._base, self._rows()
        first = f"base: {number_text(base.objective, 9) if isinstance(base, Result) else status_of(base)}"
        cells = [[printable(figure_text("objective", cell)) for cell in row[:-1]] for row in rows]
        notes = [printable(f"{row[0]}: {row[-1]}") for row in rows[1:] if row[-1]]
        return "\n".join([first, text_table(cells), *notes])


def _result(answer: ResultOrError) -> Result:
    if isinstance(answer, PhflowError):
        raise copy.copy(answer)  # the error itself would gather the traceback of every time it is raised
    return answer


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
        return _as_frame(self._rows())

    @property
    def edges(self) -> pd.DataFrame:
        """By edge: the flow and travel time at the equilibrium and at the optimum, and the marginal toll."""
        return _as_frame(self._edge_rows())

    @property
    def tolls(self) -> FloatSeries:
        """By edge: the delay that one more user causes the others. It makes the optimum an equilibrium."""
        return pd.Series(self._tolls, self.optimum.flow.index, name="tolls", copy=True)

    def _rows(self) -> list[list[Any]]:
        both = zip(("equilibrium", "optimum"), (self.equilibrium, self.optimum), self._totals, strict=True)
        rows = ([state, result.status, total, result.gap, result.seconds] for state, result, total in both)
        return [["flow", "status", "total_cost", "gap", "seconds"], *rows]

    def _edge_columns(self) -> dict[str, Array]:
        flows = {"equilibrium_flow": self.equilibrium._flow, "optimum_flow": self.optimum._flow}
        times = {"equilibrium_time": self._times[0], "optimum_time": self._times[1]}
        return flows | times | {"toll": self._tolls}

    def _edge_rows(self) -> list[list[Any]]:
        ids, columns = self.optimum._network.edges.ids, self._edge_columns()
        rows = zip(ids, *(column.tolist() for column in columns.values()), strict=True)
        return [["edge", *columns], *map(list, rows)]

    def __repr__(self) -> str:
        names, *rows = self._rows()
        cells = [names, *([figure_text(name, x) for name, x in zip(names, row, strict=True)] for row in rows)]
        return f"{text_table(cells, left=2)}\nprice of anarchy: {number_text(self.ratio, 6)}"
