"""The solver of a user's model: kept from one call to the next, and stopped in time for the check."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from phflow._libraries import Block
from phflow.methods.options import Options
from phflow.solvers.linear import LinearSolver

# Beside the models and not in them, so that a model can be cloned and pickled.
_LAST_SOLVERS: WeakKeyDictionary[Block, LinearSolver] = WeakKeyDictionary()


def solver_for(model: Block, options: Options, presolve: bool | None) -> LinearSolver:
    """Return the solver that last solved this model, for a warm start; or a new one if the choice differs."""
    solver = _LAST_SOLVERS.get(model)
    if solver is None or solver.choice != options.solver:
        solver = LinearSolver(options.solver, presolve=presolve)
    if options.on_model:
        _LAST_SOLVERS[model] = solver
    solver.size = None
    return solver


@contextmanager
def leaving_time_to_check(options: Options) -> Iterator[None]:
    """Time the compilation of a user's model, and shorten the deadline by four times as much.

    That is about how long it takes to load the solution and to check it.
    """
    began = time.perf_counter()
    yield
    if options.on_model:
        options.deadline.reserve(4 * (time.perf_counter() - began))
