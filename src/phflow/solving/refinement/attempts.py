"""A solve on one time grid, and what a series of them adds up to."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.methods.options import Options
from phflow.program.answer import Answer, SolverStats
from phflow.results.result import Reported
from phflow.solving.conclusion import Checked

# Over time the allowed violation follows the tolerance, but no lower: the solvers' own tolerances add up.
LEAST_VIOLATION_OVER_TIME = 1e-7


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


Found = TypeVar("Found", bound=Findings)


@dataclass(frozen=True)
class Attempt(Generic[Found]):
    answer: Answer
    found: Found

    @property
    def mesh(self) -> Mesh:
        return self.answer.mesh

    @property
    def violation(self) -> float:
        return float(self.found.excess.max())


def allowed_violation(tolerance: float) -> float:
    return max(3 * tolerance, LEAST_VIOLATION_OVER_TIME)


@dataclass(frozen=True)
class Refined(Generic[Found]):
    last: Attempt[Found]
    error: float  # relative
    bound: float  # NaN where the error is only estimated
    stats: SolverStats  # of all attempts

    def judged(
        self, options: Options, convex: bool, fault: str, result: Callable[..., Reported]
    ) -> Checked[Reported]:
        """Decide whether the last attempt meets the tolerance. `fault` describes its worst violation."""
        last, last_limit, is_estimated = self.last, self.last.answer.stats.limit, math.isnan(self.bound)
        on_grid = last.answer.gap
        solved = not last_limit if math.isnan(on_grid) else on_grid <= options.tolerance
        feasible = last.violation <= allowed_violation(options.tolerance)
        # A proven gap always counts. An estimate counts only if the grid was solved and refinement has ended.
        is_sound = not is_estimated or (solved and (options.fixed_grid or not self.stats.limit))
        gap = self.error
        if is_estimated and not math.isnan(gap):
            gap = float(np.fmax(gap, on_grid))
        shortfall = f"the {'estimated error' if is_estimated else 'gap'} is {gap:.1e}"
        shortfall = shortfall if math.isfinite(gap) else "how far the cost is from the least is not known"
        if not feasible:
            shortfall += f", and {fault} (violation {last.violation:.1e})"
        return Checked(
            objective=last.found.cost,
            gap=gap if math.isfinite(gap) else math.nan,
            bound=min(self.bound, last.found.cost) if math.isfinite(self.bound) else math.nan,
            gap_is_estimated=is_estimated,
            violation=last.violation,
            discretization_error=self.error if math.isfinite(self.error) else math.nan,
            is_global=convex,
            accurate=is_sound and feasible and self.error <= options.tolerance,
            limit=self.stats.limit if solved else last_limit,
            shortfall=shortfall,
            stats=self.stats,
            result=result,
        )
