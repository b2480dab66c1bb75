"""The inputs of the suite `questions`, and phflow's way with each."""

import numpy as np
import pandas as pd
from peers import ends_of

import phflow


def costs(count):
    return pd.DataFrame(np.random.default_rng(0).integers(1, 10_000, (count, count)))


def distances(count):
    here, there = np.random.default_rng(0).random((2, count, 2))
    return pd.DataFrame(np.linalg.norm(here[:, None] - there, axis=2))


def assignment(table):
    result = phflow.solve(phflow.assignment(table))
    assert result.status == "optimal" and result.matrix.shape == table.shape
    return result.objective


def without_costs(make):
    """As a DIMACS `p max` file has it."""
    network = make()
    return phflow.from_frames(network.edges.assign(cost=0), network.nodes)


def maximum_flow(network):
    result = phflow.maximum_flow(network, *network._network_data.nodes.named(ends_of(network)))
    assert result.status == "optimal" and result.bound == result.objective
    return result.objective


def with_busiest(make, count):
    network = make()
    return network, np.argsort(-phflow.solve(network).flow.to_numpy(), kind="stable")[:count]


def closures(problem):
    """The base solve counts too."""
    network, rows = problem
    closed = {edge: {"edges": {edge: {"capacity": 0}}} for edge in network._network_data.edges.named(rows)}
    return phflow.sweep(network, closed).table.objective.sum()
