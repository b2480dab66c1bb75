"""`lp` on a network over time: a static solve of the time-expanded network."""

from __future__ import annotations

from phflow.errors import InputError
from phflow.formulations.formulate import formulate
from phflow.grids.mesh import mesh_for
from phflow.grids.plan import Plan
from phflow.methods.features import (
    COMMODITIES,
    FIXED_COST,
    FRICTION,
    INERTIA,
    RAMP,
    VARYING_GAIN,
    WHOLE_NUMBERS,
)
from phflow.methods.lp import static
from phflow.methods.options import Options
from phflow.methods.pose import Posed, columns_to_solve
from phflow.methods.refusals import refuse_features
from phflow.methods.shared.expanded import read_over_time
from phflow.methods.task import StaticTask, TimedAnswer, TimedTask, Warm
from phflow.network.columns import Columns
from phflow.network.durations import Length, in_units
from phflow.network.network import Network
from phflow.network.values import as_positive
from phflow.program.expansion import Expansion
from phflow.program.labelling import as_network, labelled
from phflow.reductions.piecewise import without_piecewise


def solve(task: TimedTask, options: Options) -> TimedAnswer:
    return solve_expansion(task.expansion(), task.previous, task.warm, options)


def solve_expansion(
    expansion: Expansion, near: Plan | None, warm: Warm | None, options: Options
) -> TimedAnswer:
    guess = expansion.amounts(near) if near and expansion.network.edges.curved.any() else None
    basis = warm.carried_to(expansion.layout) if warm else None
    task = StaticTask(expansion.network, guess=guess, times=expansion.times, basis=basis)
    return read_over_time(expansion, static.solve(task, options))


def expand(network: Columns, step: float) -> Expansion:
    return Expansion(formulate(without_piecewise(network)), mesh_for(network, step), by_steps=True)


def time_expanded(network: Network, step: Length) -> Network:
    """The static network that `lp` solves for a network over time, with steps of at most `step`."""
    source = columns_to_solve(network)
    if source.horizon is None:
        raise InputError("only a network with a horizon can be expanded in time")
    longest = as_positive("step", in_units(step, source.time_unit))
    refuse_features(
        Posed(source),
        (FIXED_COST, WHOLE_NUMBERS, INERTIA, FRICTION, VARYING_GAIN, RAMP, COMMODITIES),
        "the time-expanded network",
    )
    return as_network(labelled(expand(source, longest)))
