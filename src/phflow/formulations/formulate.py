"""From a network to its program."""

from __future__ import annotations

from phflow.features.flow import add_flows
from phflow.features.pipes import add_pipes
from phflow.features.storage import add_storage
from phflow.features.supply import add_inputs, add_slacks
from phflow.network.data import NetworkData
from phflow.program.blocks import Program
from phflow.program.matrices import Matrices, to_matrices

FEATURES = (add_flows, add_slacks, add_inputs, add_storage, add_pipes)


def formulate(network: NetworkData) -> Matrices:
    """Apply every feature to a network, and return the matrix form. A matrix form is returned as it is."""
    if isinstance(network, Matrices):
        return network
    program = Program(network)
    for add_feature in FEATURES:
        add_feature(program, network)
    return to_matrices(program)
