"""The answers of several methods to one problem, side by side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import phflow
from phflow._common import FilePath, number_text, text_table
from phflow._libraries import Axes, pd
from phflow.results.result import Reported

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


def figure_text(name: str, value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if name in ("gap", "violation", "discretization_error"):
        return f"{value:.1e}" if value else "0"
    if name == "seconds":
        return f"{value:.3f}"
    return number_text(value, 9) if isinstance(value, float) else str(value)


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
