"""Read the solution out of a solved collocation model."""

from __future__ import annotations

from phflow._common import Array
from phflow.discretization.schemes import Polynomials
from phflow.formulations.record import BuildRecord
from phflow.program.answer import Answer, Grid
from phflow.program.scaling import values_of


def read_solution(record: BuildRecord, duals: Array) -> Answer:
    """Read the model of a network over time. `duals` are those of its equations."""
    samples, axis = record.samples, record.axis
    assert samples is not None and axis is not None
    # An equation holds at one point, which stands for `weight` units of time.
    prices = duals.reshape(len(axis.points), -1)[:, :-1] / samples.weights[:, None]
    states = axis.states((record["stock"], record["reservoirs"]), (record["momentum"], record["inert_edges"]))
    return samples.plan(values_of(record.columns.ravel()).reshape(record.columns.shape), states, prices)


def read_trajectory(record: BuildRecord) -> Answer:
    """Return the states and the inputs of a general system."""
    axis = record.axis
    assert axis is not None
    values = axis.values(record["input"], record["inputs"])
    inputs = Polynomials.of(axis.mesh.ends, axis.scheme.points, values)
    return Answer(inputs, states=axis.states((record["state"], record["states"])), grid=Grid(axis.mesh))
