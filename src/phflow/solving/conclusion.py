"""From a checked answer to the Result. This is the one place that says "optimal"."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from phflow._common import outside_phflow
from phflow.errors import LimitWarning
from phflow.methods.task import Options, WarmStart
from phflow.program.solution import SolverStats
from phflow.results.result import Reported


@dataclass(frozen=True, kw_only=True)
class Checked(Generic[Reported]):
    """What the independent check has found of an answer."""

    objective: float
    gap: float
    violation: float
    discretization_error: float = 0.0
    model_objective: float | None = None  # if it is not the network's cost
    bound: float = math.nan  # on the model's objective
    gap_is_estimated: bool = False
    is_global: bool  # the gap and the bound hold for the whole problem, and not just nearby
    seeks_optimum: bool = True  # a rolling horizon does not
    accurate: bool  # within the tolerance
    limit: str  # what stopped the method, if the answer is not accurate
    shortfall: str  # how good such an answer is all the same, for the warning
    stats: SolverStats
    result: Callable[..., Reported]  # makes the result, given its status, objective and so on
    warm_start: WarmStart | None = None  # for a similar network to start from


def conclude(checked: Checked[Reported], options: Options) -> Reported:
    """Return the result of a checked answer, with a LimitWarning if it misses the tolerance."""
    if not checked.accurate:
        cause = checked.limit or "the solver's precision"
        warnings.warn(f"stopped by {cause}; {checked.shortfall}", LimitWarning, stacklevel=outside_phflow())
    return with_status(checked, options)


def with_status(checked: Checked[Reported], options: Options) -> Reported:
    """Return the result of a checked answer, with its status and without any warning."""
    if not checked.accurate:
        status = "limit"
    elif not checked.seeks_optimum:
        status = "feasible"
    else:
        status = "optimal" if checked.is_global else "locally optimal"
    return checked.result(
        status=status,
        objective=checked.objective,
        model_objective=checked.objective if checked.model_objective is None else checked.model_objective,
        bound=checked.bound if checked.is_global else math.nan,
        gap=checked.gap if checked.is_global else math.nan,
        gap_is_estimated=checked.gap_is_estimated,
        violation=checked.violation,
        discretization_error=checked.discretization_error,
        method=options.method.name,
        engine=checked.stats.engine or options.engine,
        seconds=options.seconds,
        _stats=checked.stats,
    )
