"""The answer that a solved collocation model holds."""

from __future__ import annotations

from phflow._common import Array
from phflow.formulations.origin import Origin
from phflow.grids.plan import Plan
from phflow.grids.schemes import Polynomials
from phflow.program.scaling import values_of


def plan_in(origin: Origin, duals: Array) -> Plan:
    """Read the model of a network over time. `duals` are those of its equations."""
    samples, axis = origin.samples, origin.axis
    assert samples is not None and axis is not None
    # An equation holds at one point, which stands for `weight` units of time.
    prices = duals.reshape(len(axis.points), -1)[:, :-1] / samples.weights[:, None]
    states = axis.states((origin["stock"], origin["reservoirs"]), (origin["momentum"], origin["inert_edges"]))
    return samples.plan(values_of(origin.columns.ravel()).reshape(origin.columns.shape), states, prices)


def trajectory_in(origin: Origin) -> tuple[Polynomials, Polynomials]:
    """The states and the inputs of a general system."""
    axis = origin.axis
    assert axis is not None
    inputs = Polynomials.of(
        axis.mesh.ends, axis.scheme.points, axis.values(origin["input"], origin["inputs"])
    )
    return axis.states((origin["state"], origin["states"])), inputs
