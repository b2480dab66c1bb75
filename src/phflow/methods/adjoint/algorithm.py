"""The paper's Algorithm 1, with corrections: one loop for static networks, networks over time and systems."""

from __future__ import annotations

from collections.abc import Callable

from phflow._common import Array
from phflow.deadline import TimeLimitExceeded
from phflow.methods.adjoint.line_search import LineSearch
from phflow.methods.adjoint.problem import DiscreteProblem, Position, defect_beyond_rounding
from phflow.methods.adjoint.progress import DescentResult, Progress
from phflow.methods.adjoint.projection import Projection, Projector
from phflow.methods.options import Options
from phflow.program.answer import SolverStats


def descend(
    problem: DiscreteProblem,
    start: Array,
    options: Options,
    first_step: float = 0.1,
    keep_iterates: bool = False,
    projector: Callable[[SolverStats], Projector] | None = None,
) -> DescentResult:
    """Run the projected gradient method from `start`, and return the best point.

    `first_step` is the expected size of the first move, relative to the size of the variables. The projection
    is an LP over the problem's rows, unless `projector` makes another.
    """
    progress = Progress(problem, options, keep_iterates)
    try:
        stats = progress.stats
        projection = projector(stats) if projector else Projection(problem, options, first_step, stats)
        return _descend(problem, start, projection, progress)
    except TimeLimitExceeded:
        return progress.at_time_limit()


def _descend(
    problem: DiscreteProblem, start: Array, projection: Projector, progress: Progress
) -> DescentResult:
    line_search = LineSearch(problem)

    # 1. Integrate the state forward. In later iterations, the line search has done so already.
    with progress.timing("state"):
        point = problem.forward(start)
    while True:
        # 2. Integrate the adjoint ξ backward. The gradient is +ξ(0).
        with progress.timing("adjoint"):
            gradient = problem.backward(point)
        here = Position(point, gradient, defect_beyond_rounding(problem, point))

        # 3. Project the gradient: g minimizes (∇f, g) and keeps w + g feasible.
        with progress.timing("projection"):
            gap, step = projection.gap(here), None  # what is known may prove enough without a step
            if gap > progress.aim and not progress.stats.limit:
                step = projection.step(here)
                gap = projection.gap(here)
        progress.keep_if_best(here, projection.proof, gap)

        # 4. Stop if the gap is small. The paper tests |g|, which tied routes keep from vanishing.
        if step is None or gap <= progress.aim:
            return progress.finish(here, gap)

        # 5. Choose the length 0 < λ ≤ 1 by Armijo's rule.
        with progress.timing("line_search"):
            length, reached = line_search.armijo(here, step)
        progress.record(here, gap, length)

        # 6. w ← w + λ g
        projection.moved(here, reached, length, step)
        point = reached
