"""The answers to the scenarios of a sweep."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from phflow._common import Id, number_text, printable, text_table
from phflow._libraries import pd
from phflow.errors import PhflowError, status_of, without_advice
from phflow.results.comparison import figure_text
from phflow.results.result import Result
from phflow.results.writing import as_frame

Answer = Result | PhflowError
_Default = TypeVar("_Default")


class Sweep(Mapping[Id, Result]):
    """The result of each scenario, by name. Asking for one that has none raises its error.

    `table` has a row for every scenario; iteration passes only those with a result.
    """

    def __init__(self, base: Answer, answers: Mapping[Id, Answer]) -> None:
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
        return as_frame(self._rows())

    def __repr__(self) -> str:
        base, rows = self._base, self._rows()
        first = f"base: {number_text(base.objective, 9) if isinstance(base, Result) else status_of(base)}"
        cells = [[printable(figure_text("objective", cell)) for cell in row[:-1]] for row in rows]
        notes = [printable(f"{row[0]}: {row[-1]}") for row in rows[1:] if row[-1]]
        return "\n".join([first, text_table(cells), *notes])


def _result(answer: Answer) -> Result:
    if isinstance(answer, PhflowError):
        raise copy.copy(answer)  # the error itself would gather the traceback of every time it is raised
    return answer
