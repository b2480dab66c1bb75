"""Seeded static networks with many ties, and their optimum by an LP of the tests' own."""

from functools import partial

import numpy as np
from scipy.optimize import linprog

import phflow


def description(seed, features=(), negative=False):
    """Nodes and edges by id, around a flow that is feasible but for throughputs. Costs are 0 to 3."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 8))
    supply, edges = np.zeros(count), {}

    def has(feature, share=0.3):
        return feature in features and rng.random() < share

    for k in range(rng.integers(count, 3 * count)):
        (tail, head), x = rng.integers(count, size=2).tolist(), int(rng.choice([0, 0, 1, 2, 3]))
        data = {"cost": int(rng.integers(-2 * negative, 4))}
        if rng.random() < 0.75 or data["cost"] < 0:
            data["capacity"] = x + int(rng.choice([0, 0, 1, 3]))
        if has("two_way"):
            data["two_way"] = True
        if has("gain"):
            data["gain"] = float(rng.choice([0.5, 0.75]))
        if has("lower") and "two_way" not in data:
            data["lower"] = min(x, 1) if "gain" in data or rng.random() < 0.5 else -2
        supply[tail] += x
        supply[head] -= data.get("gain", 1) * x
        edges[f"e{k}"] = tail, head, data
    nodes = {v: {"supply": float(supply[v])} for v in range(count)}
    for node in nodes.values():
        if has("throughput", 0.4):
            node["throughput"] = int(rng.integers(1, 7))
        if has("input"):
            node["input"] = {"lower": -2, "capacity": 2, "cost": int(rng.integers(0, 4))}
    return nodes, edges


def network(nodes, edges):
    net = phflow.Network()
    for node, data in nodes.items():
        net.add_node(node, **data)
    for edge, (tail, head, data) in edges.items():
        net.add_edge(tail, head, id=edge, **data)
    return net


def optimum(nodes, edges):
    """The least cost; infinite where there is no flow, and minus infinite where it has no end."""
    arcs = []  # tail, head, gain, cost, lower, upper
    for tail, head, data in edges.values():
        gain, cost, lower, upper = (
            data.get("gain", 1),
            data["cost"],
            data.get("lower", 0),
            data.get("capacity"),
        )
        arcs.append((tail, head, gain, cost, max(lower, 0), upper))
        arcs += [(head, tail, gain, cost, 0, upper)] * data.get("two_way", False)
        arcs += [(head, tail, 1, -cost, 0, -lower)] * (lower < 0)
    for v, data in nodes.items():
        if fed := data.get("input"):
            arcs.append((None, v, 1, fed["cost"], fed["lower"], fed["capacity"]))
    leaving = np.array([[arc[0] == v for arc in arcs] for v in nodes], dtype=float)
    arriving = np.array([[arc[2] * (arc[1] == v) for arc in arcs] for v in nodes], dtype=float)
    by_edges = arriving * [arc[0] is not None for arc in arcs]
    most = np.array([data.get("throughput", 1e6) for data in nodes.values()])
    limited = most < 1e6
    rows = np.vstack([leaving[limited], by_edges[limited]]), np.tile(most[limited], 2)
    balances = leaving - arriving, [data["supply"] for data in nodes.values()]
    cheapest = partial(linprog, bounds=[arc[4:] for arc in arcs], options={"presolve": False})
    if (found := cheapest([arc[3] for arc in arcs], *rows, *balances)).success:
        return found.fun
    # Some versions of HiGHS do not say which of the two it is.
    return -np.inf if cheapest(np.zeros(len(arcs)), *rows, *balances).success else np.inf


def with_edge(edges, edge, **changes):
    tail, head, data = edges[edge]
    return edges | {edge: (tail, head, data | changes)}
