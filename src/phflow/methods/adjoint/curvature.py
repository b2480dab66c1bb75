"""Second-order information and trust regions for the projection. The paper's "plain" rule uses neither."""

from __future__ import annotations

import math

import numpy as np

from phflow._common import Array
from phflow.errors import NoSolution
from phflow.methods.adjoint.problem import DiscreteProblem, Point, Position, is_known_convex, within_reach
from phflow.methods.options import Options
from phflow.symbolic.costs import Curves, Parabolas
from phflow.tolerances import ROUNDING, RUNAWAY

# The damping of the parabolas that stand in for a cost that is not convex stays within these limits.
DAMPING_RANGE = (1e-5, 1e6)


class Curvature:
    """A convex model of the cost of each curved variable, and the radius `box` of its trust region."""

    def __init__(self, problem: DiscreteProblem, options: Options, first_step: float) -> None:
        self._problem, self.is_ignored = problem, options.rule == "plain"
        self.box = first_step * problem.size[problem.curved]
        self.damping = 1.0  # without convexity: a higher damping gives shorter steps

    def curves(self, point: Point, dual: Array, most_damping: float = math.inf) -> Curves | None:
        """Return the true convex costs, or convex parabolas that model the Lagrangian near this point."""
        problem = self._problem
        if is_known_convex(problem):
            return problem.curves
        damping, size = min(self.damping, most_damping), problem.size[problem.curved]
        floor = damping * point.cost_size * problem.share / size**2
        true = np.nan_to_num(problem.curvature(point, dual))
        ceiling = floor / ROUNDING  # beyond it, the floor would vanish in round-off
        return Parabolas(np.clip(true, 0, ceiling) + floor, point.y[problem.curved])

    def widen(self) -> bool:
        """Widen the trust regions so that a step can restore feasibility. Return whether any could grow."""
        widest = self._problem.reach[self._problem.curved]
        if not np.any(self.box < widest):
            return False
        share = np.minimum(32 * self.box.mean() / widest.mean(), 1)
        self.box = np.maximum(self.box, share * widest)
        return True

    def adapt(self, here: Position, reached: Point, length: float, dual: Array, best_dual: Array) -> None:
        """Fit each trust region to the distance that is left. Damp more if the line search cut the step."""
        problem, curved, point = self._problem, self._problem.curved, here.point
        if self.is_ignored or not len(curved):
            return
        if np.abs(reached.y / problem.size).max() > RUNAWAY:
            raise NoSolution("unbounded", "adjoint")
        reduced = here.gradient - problem.jacobian(point).transposed_times(dual)
        wanted, _ = minimize_lagrangian(problem, point, reduced, self.curves(point, best_dual))
        farthest = np.maximum(problem.size, np.abs(reached.y))[curved]
        left = np.minimum(np.abs(wanted - reached.y)[curved], farthest)
        moved = np.abs(reached.y - point.y)[curved]
        self.box = np.max([self.box / 2, left / 2, moved / 3, ROUNDING * problem.size[curved]], axis=0)
        factor = 0.5 if length == 1 else 2 / max(length, 0.1)
        self.damping = float(np.clip(self.damping * factor, *DAMPING_RANGE))


def minimize_lagrangian(
    problem: DiscreteProblem, point: Point, reduced: Array, curves: Curves | None
) -> tuple[Array, float]:
    """Minimize the Lagrangian over each variable by itself. Return the minimizer and what it saves."""
    curved, y = problem.curved, point.y
    least, most = within_reach(problem, y, problem.reach)
    best = np.where(reduced > 0, least, most)
    saving = 0.0
    if curves is not None:
        tangent = curves.slope(y[curved])
        best[curved] = curves.at_slope(tangent - reduced[curved], least[curved], most[curved])
        bend = curves.value(y[curved]) - curves.value(best[curved]) + tangent * (best - y)[curved]
        saving = float(bend.sum())
    return best, saving + float(reduced @ (y - best))
