"""Seeded networks for the benchmarks and the tests."""

from pathlib import Path

import numpy as np

import phflow


def random_arrays(edges, seed=0):
    """Eight edges per node, as in NETGEN-8. A dear ring that can carry everything keeps it feasible."""
    rng = np.random.default_rng(seed)
    nodes = edges // 8
    ends = max(int(nodes**0.5), 1)
    ring = rng.permutation(nodes)
    tail = np.append(ring, rng.integers(nodes, size=edges - nodes))
    head = np.append(np.roll(ring, 1), (tail[nodes:] + rng.integers(1, nodes, size=edges - nodes)) % nodes)
    supply = np.zeros(nodes, dtype=int)
    chosen = rng.choice(nodes, 2 * ends, replace=False)
    supply[chosen[:ends]], supply[chosen[ends:]] = 1000, -1000
    capacity = np.append(np.full(nodes, 1000 * ends), rng.integers(1, 1001, edges - nodes))
    cost = np.append(np.full(nodes, 10_000), rng.integers(1, 10_001, edges - nodes))
    return {"supply": supply, "tail": tail, "head": head, "capacity": capacity, "cost": cost}


def random_network(edges, seed=0, power=None):
    """With a `power`, congestion adds between a tenth of and ten times the linear cost at a flow of 500."""
    arrays = random_arrays(edges, seed)
    share = 10 ** np.random.default_rng(seed + 1).uniform(-1, 1, edges)
    network = phflow.Network(f"random_{edges}")
    for node, supply in enumerate(arrays["supply"].tolist()):
        network.add_node(node, supply)
    for k, (tail, head, capacity, cost) in enumerate(
        zip(*(arrays[key].tolist() for key in list(arrays)[1:]), strict=True)
    ):
        congestion = power and {"coefficient": share[k] * cost / 500 ** (power - 1), "power": power}
        network.add_edge(tail, head, capacity=capacity, cost=cost, congestion=congestion)
    return network


def daily_network(jumps=False, edges=100, seed=0):
    """Sources feed towns with leaking tanks over a day. Demands and prices are waves, or jump twice."""
    rng = np.random.default_rng(seed)
    nodes, sources, switches = edges // 5, 3, np.array([0, 7.3, 17.6])

    def wave(mean, swing):
        phase = rng.uniform(0, 24)

        def level(time):
            return mean * (1 + swing * np.sin(2 * np.pi * (time - phase) / 24))

        return {"times": switches, "values": level(switches), "interpolation": "step"} if jumps else level

    network = phflow.Network("daily", horizon=24)
    for node in range(nodes):
        tank = {"initial": 5, "final": 5, "capacity": 10, "leak": 0.02}
        if node < sources:
            network.add_node(node, reservoir={"initial": 2000})
        else:
            network.add_node(node, wave(-rng.uniform(1, 3), 0.5), reservoir=tank if node % 2 else None)
    for k in range(edges):
        head = sources + k % (nodes - sources)
        tail = int(rng.integers(sources) if k < 2 * nodes else (head + rng.integers(1, nodes)) % nodes)
        congestion = {"coefficient": rng.uniform(0.5, 2), "power": 2}
        network.add_edge(tail, head, cost=wave(rng.uniform(1, 3), 0.3), congestion=congestion)
    return network


def tower(floors):
    """The evacuation model with a bridge on every fifth floor, so that the horizon need not grow."""
    from evacuation import STAIR_RATE, floor_plan, passage

    plan = floor_plan()
    plan.add_port("bridge", list(STAIR_RATE))
    safety = phflow.Network()
    for stair in STAIR_RATE:
        safety.add_node(stair, reservoir={})
    safety.add_port("bridge", list(STAIR_RATE))
    network = phflow.Network("tower", horizon=24)
    for level in range(floors):
        network.add_part(f"floor{level}", plan)
        if level % 5 == 0:
            network.add_part(f"annex{level}", safety)
            network.join(f"floor{level}.bridge", f"annex{level}.bridge", **passage(5, 1))
        for stair, rate in STAIR_RATE.items() if level else ():
            network.join(f"floor{level}.{stair}_down", f"floor{level - 1}.{stair}_up", **passage(rate, 1))
    return network


def read_facilities(path):
    """A file of OR-Library's capacitated warehouses: capacities, fixed costs, demands, and costs a unit."""
    sites, customers, *numbers = map(float, Path(path).read_text().split())
    by_site, by_customer = np.split(np.array(numbers), [2 * int(sites)])
    by_customer = by_customer.reshape(int(customers), -1)
    return by_site[::2], by_site[1::2], by_customer[:, 0], (by_customer[:, 1:] / by_customer[:, :1]).T


def random_facilities(sites, customers, seed=0, room=3):
    """The same data for random points in a square, with `room` times the capacity needed."""
    rng = np.random.default_rng(seed)
    demand, capacity = rng.integers(5, 36, customers), rng.uniform(10, 160, sites)
    fixed = np.rint(rng.uniform(0, 90, sites) + rng.uniform(100, 110, sites) * np.sqrt(capacity))
    apart = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=2)
    return np.rint(capacity * room * demand.sum() / capacity.sum()), fixed, demand, np.round(10 * apart, 2)


def facility_network(data):
    capacity, fixed, demand, cost = data
    network = phflow.Network("facilities")
    for i in range(len(capacity)):
        network.add_node(f"site {i}", input={"capacity": capacity[i], "fixed_cost": fixed[i]})
    for j, amount in enumerate(demand):
        network.add_node(f"customer {j}", -amount)
    for i, j in np.ndindex(cost.shape):
        network.add_edge(f"site {i}", f"customer {j}", cost=cost[i, j])
    return network


def with_hard_choice(model, rows=6):
    """Adds a market split problem: any choice is feasible at a price, and no solver proves the best soon."""
    import pyomo.environ as pyo

    weights = np.random.default_rng(0).integers(0, 100, (rows, 10 * rows - 10)).tolist()
    model.take = pyo.Var(range(len(weights[0])), domain=pyo.Binary)
    model.off = pyo.Var(range(rows), bounds=(0, None))
    model.near = pyo.ConstraintList()
    for row, off in zip(weights, model.off.values(), strict=True):
        apart = pyo.sum_product(dict(enumerate(row)), model.take) - sum(row) // 2
        model.near.add(apart <= off)
        model.near.add(-apart <= off)
    model.objective.expr += pyo.summation(model.off)
    return model
