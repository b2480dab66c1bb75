"""The paper's Algorithm 1, repaired: one loop for static networks, networks over time and systems."""

from __future__ import annotations

from phflow._common import Array
from phflow.methods.adjoint.curvature import Curvature
from phflow.methods.adjoint.defect import Position, defect_beyond_rounding
from phflow.methods.adjoint.line_search import LineSearch
from phflow.methods.adjoint.prices import Prices
from phflow.methods.adjoint.problem import Problem
from phflow.methods.adjoint.progress import Descended, Progress
from phflow.methods.adjoint.projection import Projection
from phflow.methods.options import Options
from phflow.solvers.limits import Overdue


def descend(
    problem: Problem, start: Array, options: Options, first_step: float = 0.1, keep_iterates: bool = False
) -> Descended:
    """`first_step` is the move to expect at first, relative to the size of the variables."""
    progress = Progress(problem, options, keep_iterates)
    try:
        return _descend(problem, start, options, first_step, progress)
    except Overdue:
        return progress.broken_off()


def _descend(
    problem: Problem, start: Array, options: Options, first_step: float, progress: Progress
) -> Descended:
    curvature = Curvature(problem, options, first_step)
    prices = Prices(problem, curvature)
    projection = Projection(problem, options, curvature, prices, progress.effort)
    line_search = LineSearch(problem)

    # 1. Integrate the state forward. From then on the line search has done so already.
    with progress.timing("state"):
        point = problem.forward(start)
    while True:
        # 2. Integrate the adjoint ξ backward. The gradient is +ξ(0).
        with progress.timing("adjoint"):
            gradient = problem.backward(point)
        here = Position(point, gradient, defect_beyond_rounding(problem, point))

        # 3. Project the gradient: g minimizes (∇f, g) and keeps w + g feasible.
        gap, step = prices.gap(here), None  # the last prices may prove enough without it
        if gap > progress.aim and not progress.effort.limit:
            with progress.timing("projection"):
                step = projection.step(here)
            gap = prices.gap(here)
        progress.keep_if_best(here, prices.best, gap)

        # 4. Stop if the gap is small. The paper tests |g|, which tied routes keep from vanishing.
        if step is None or gap <= progress.aim:
            return progress.finish(here, gap)

        # 5. Choose the length 0 < λ ≤ 1 by Armijo's rule.
        with progress.timing("line_search"):
            length, reached = line_search.armijo(here, step)
        progress.record(here, gap, length)

        # 6. w ← w + λ g
        curvature.adapt(here, reached, length, step.dual, prices.best)
        point = reached
