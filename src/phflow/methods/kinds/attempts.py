"""A solve on one time grid, and what a series of them adds up to."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from phflow._common import Array
from phflow.grids.mesh import Mesh
from phflow.methods.conclusion import Checked
from phflow.methods.options import Options
from phflow.methods.task import SystemAnswer, TimedAnswer
from phflow.results.effort import Effort
from phflow.results.result import Reported
from phflow.tolerances import LEAST_VIOLATION_OVER_TIME


class Findings(Protocol):
    """What the independent check finds, of a network or of a system."""

    @property
    def cost(self) -> float: ...

    @property
    def size(self) -> float:
        """What errors of the cost are relative to."""

    @property
    def excess(self) -> Array:
        """Per element: the largest relative violation."""


Answered = TypeVar("Answered", bound=TimedAnswer | SystemAnswer)
Found = TypeVar("Found", bound=Findings)


@dataclass(frozen=True)
class Attempt(Generic[Answered, Found]):
    mesh: Mesh
    answer: Answered
    found: Found
    risk: Array  # per element: the cost that even halving may fail to reveal

    @property
    def violation(self) -> float:
        return float(self.found.excess.max())


def allowed_violation(tolerance: float) -> float:
    return max(3 * tolerance, LEAST_VIOLATION_OVER_TIME)


@dataclass(frozen=True)
class Refined(Generic[Answered, Found]):
    last: Attempt[Answered, Found]
    error: float  # estimated, relative
    effort: Effort  # of all attempts

    def judged(
        self, options: Options, convex: bool, fault: str, result: Callable[..., Reported]
    ) -> Checked[Reported]:
        """Accurate is a solved problem on a grid that is fine enough. `fault` says what a violation is."""
        last, gap, last_limit = self.last, self.last.answer.gap, self.last.answer.effort.limit
        solved = not last_limit if math.isnan(gap) else gap <= options.tolerance
        feasible = last.violation <= allowed_violation(options.tolerance)
        ran_its_course = options.fixed_grid or not self.effort.limit
        fine_enough = feasible and ran_its_course and self.error <= options.tolerance
        shortfall = f"the estimated error is {np.fmax(self.error, gap):.1e}"
        if not feasible:
            shortfall += f", and {fault} (violation {last.violation:.1e})"
        return Checked(
            objective=last.found.cost,
            gap=gap,
            violation=last.violation,
            discretization_error=self.error,
            is_global=convex,
            accurate=solved and fine_enough,
            limit=self.effort.limit if solved else last_limit,
            shortfall=shortfall,
            effort=self.effort,
            result=result,
        )
