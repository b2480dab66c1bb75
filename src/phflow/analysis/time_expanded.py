"""`time_expanded`: a network over time as a static one."""

from __future__ import annotations

from phflow.editing.build import expand
from phflow.errors import InputError
from phflow.methods.table import COMMODITIES, FIXED_COST, FRICTION, INERTIA, RAMP, VARYING_GAIN, WHOLE_NUMBERS
from phflow.network.durations import Length, in_units
from phflow.network.network import Network, network_data
from phflow.network.values import as_positive
from phflow.problem import Problem, pose_source
from phflow.program.labelling import as_network, labelled
from phflow.solving.choice import refuse_features


def time_expanded(network: Network, step: Length) -> Network:
    """Return the time-expanded network: a static Network with a copy of each node and edge per time step.

    The steps are at most `step` long. Raises InputError if the network has no horizon, or has a feature that
    this copy cannot hold, such as a fixed cost, a ramp, a pipe or commodities.
    """
    network_data(network)  # raises for anything but a Network, such as a ControlProblem
    source = pose_source(network).network
    if source.horizon is None:
        raise InputError("only a network with a horizon can be expanded in time")
    longest = as_positive("step", in_units(step, source.time_unit))
    refuse_features(
        Problem(source),
        (FIXED_COST, WHOLE_NUMBERS, INERTIA, FRICTION, VARYING_GAIN, RAMP, COMMODITIES),
        "the time-expanded network",
    )
    return as_network(labelled(expand(source, longest)))
