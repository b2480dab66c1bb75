"""The answer that a solved collocation model holds."""

from __future__ import annotations

from phflow._common import Array
from phflow.formulations.origin import Origin
from phflow.formulations.phs_over_time import control_table
from phflow.formulations.scaling import values_of
from phflow.grids.plan import Plan
from phflow.grids.schemes import Polynomials


def plan_in(origin: Origin, duals: Array) -> Plan:
    """Of a network over time. `duals` are those of its balances."""
    samples, axis = origin.samples, origin.axis
    assert samples is not None and axis is not None
    # A balance holds at one point, which stands for `weight` units of time.
    prices = duals.reshape(-1, len(axis.points)).T / samples.weights[:, None]
    controls = control_table(origin["input"], origin["pump"], samples, axis)
    control = values_of(u for row in controls for u in row).reshape(len(controls), -1)
    junctions = samples.network.nodes.named(samples.junctions)
    potential = axis.values(origin["potential"] if junctions else None, junctions)
    states = axis.states((origin["stock"], origin["reservoirs"]), (origin["momentum"], origin["inert_edges"]))
    return samples.plan(axis.values(origin["flow"], origin["edges"]), control, potential, states, prices)


def trajectory_in(origin: Origin) -> tuple[Polynomials, Polynomials]:
    """The states and the inputs of a general system."""
    axis = origin.axis
    assert axis is not None
    inputs = Polynomials.of(
        axis.mesh.ends, axis.scheme.points, axis.values(origin["input"], origin["inputs"])
    )
    return axis.states((origin["state"], origin["states"])), inputs
