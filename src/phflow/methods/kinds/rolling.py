"""A rolling horizon: one window after the other, each solved without a look beyond its end.

Of each window the flow is kept up to the start of the next. Stocks, ramps, the momentum in pipes and the
flow in transit are carried forward. The whole is checked as one flow. It is feasible, and not optimal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from phflow.checks.flow_over_time import audit
from phflow.errors import InfeasibleError, SolverError
from phflow.grids.mesh import Mesh, distinct
from phflow.grids.plan import Plan
from phflow.grids.schemes import Polynomials, joined
from phflow.methods.conclusion import Checked
from phflow.methods.kinds import over_time
from phflow.methods.kinds.attempts import allowed_violation
from phflow.methods.kinds.handover import window_of
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.progress import show_span
from phflow.results.effort import Effort
from phflow.results.result import Result
from phflow.tolerances import SAME_TIME

_CURVES = ("flow", "stock", "control", "prices", "potential")


@dataclass(frozen=True)
class Rolled:
    plan: Plan
    effort: Effort


def run(posed: Posed, options: Options) -> Rolled:
    network, effort, kept = posed.network, Effort(), list[Plan]()
    assert options.window is not None
    horizon, stride = network.duration, options.window - (options.overlap or 0.0)
    longest_transit = float(network.edges.transit[network.edges.transit < horizon].max(initial=0))
    step = horizon / options.elements if options.elements else options.step
    each = replace(options, window=None, overlap=None, elements=None, step=step)
    while not kept or kept[-1].mesh.horizon < horizon:
        start, next_start = len(kept) * stride, (len(kept) + 1) * stride
        # A window sees the arrival of all the flow that is kept of it.
        end = max(start + options.window, next_start + longest_transit)
        if end + longest_transit >= horizon * (1 - SAME_TIME):
            end = next_start = horizon
        show_span(start, horizon)
        part = window_of(network, kept, start, end, next_start)
        try:
            refined = over_time.run(Posed(part), each)
        except (InfeasibleError, SolverError) as error:
            raise _in_window(error, start, end) from None
        plan = over_time.final_plan(part, refined)
        plan = replace(plan, control=plan.control.first(len(network.controls)))
        kept.append(_kept(plan, start, next_start))
        effort.add(refined.effort, start=start)
        effort.limit = refined.effort.limit or effort.limit
    return Rolled(_joined(kept), effort)


def _in_window(error: InfeasibleError | SolverError, start: float, end: float) -> Exception:
    error.args = (f"in the window from {start:g} to {end:g}, and counting from its start: {error}",)
    if isinstance(error, InfeasibleError):
        error.time = None if error.time is None else start + error.time
        if start:
            error.args = (f"{error}. The earlier windows did not see this coming; a longer overlap may help",)
    return error


def _kept(plan: Plan, start: float, next_start: float) -> Plan:
    """Up to the next start, on the clock of the whole."""

    def cut(values: Polynomials) -> Polynomials:
        ends = distinct(values.ends, next_start - start)
        return Polynomials(
            np.append(start + ends[:-1], next_start), values.nodes, values.values[: len(ends) - 1]
        )

    curves = {name: cut(values) for name in _CURVES if (values := getattr(plan, name)) is not None}
    return replace(plan, mesh=Mesh(curves["stock"].ends), ramp_charges=(), **curves)  # type: ignore[arg-type]


def _joined(kept: list[Plan]) -> Plan:
    present = [name for name in _CURVES if getattr(kept[0], name) is not None]
    curves = {name: joined([getattr(plan, name) for plan in kept]) for name in present}
    return replace(kept[0], mesh=Mesh(curves["stock"].ends), **curves)  # type: ignore[arg-type]


def check(posed: Posed, rolled: Rolled, options: Options) -> Checked[Result]:
    found = audit(posed.network, rolled.plan)
    return Checked(
        objective=found.cost,
        gap=math.nan,
        violation=found.violation,
        discretization_error=math.nan,
        is_global=False,
        seeks_optimum=False,
        accurate=found.violation <= allowed_violation(options.tolerance),
        limit=rolled.effort.limit,
        shortfall=f"{found.place} (violation {found.violation:.1e})",
        effort=rolled.effort,
        result=partial(Result, _network=posed.network, _checked=found, _plan=rolled.plan),
    )
