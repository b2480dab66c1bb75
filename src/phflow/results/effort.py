"""What a method did on its way to an answer."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from phflow._common import Array

_MOST_KEPT = 2_000_000  # numbers, over all iterates


@dataclass
class SolverStats:
    solver: str = ""
    variables: int = 0
    constraints: int = 0
    iterations: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    iterates: list[Array] = field(default_factory=list)  # the flow of the first rows of `history`
    limit: str = ""  # the limit that ended the method, if one did
    engine: str = ""  # where it depends on the time grid

    def add(self, latest: SolverStats, **columns: float) -> None:
        """Add the counts and history of one more solve. `columns` mark its rows in the history."""
        self.solver, self.engine = latest.solver, latest.engine
        self.variables, self.constraints = latest.variables, latest.constraints
        self.iterations += latest.iterations
        for row in latest.history:
            self.record(row | {"iteration": len(self.history)} | columns)

    def record(self, row: dict[str, Any], flow: Array | None = None) -> None:
        """Append a row to the history, and keep its flow too while there is room."""
        unbroken = len(self.iterates) == len(self.history)
        kept = len(self.iterates)
        if flow is not None and unbroken and (kept < 2 or kept * len(flow) < _MOST_KEPT):
            self.iterates.append(flow.copy())
        self.history.append({"iteration": len(self.history)} | row)
