"""Seeded networks for the benchmarks and the tests."""

import random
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


def with_side_constraints(make, count):
    """The model of a network, with budgets that a tenth of the edges exceed in its optimal flow."""
    import pyomo.environ as pyo

    network, rng = make(), np.random.default_rng(0)
    model, flow = phflow.build(network), phflow.solve(network).flow
    model.budget = pyo.ConstraintList()
    for edges in np.array_split(rng.permutation(flow.index)[: len(flow) // 10], count):
        weights = rng.uniform(1, 5, len(edges))
        used = sum(weight * model.flow[edge] for weight, edge in zip(weights.tolist(), edges, strict=True))
        model.budget.add(used <= 0.97 * float(weights @ flow[edges]))
    return model


def grid_with_voltage_law(buses, hours=6):
    """The model of a sparse power grid, in which each line's flow follows the angles at its ends."""
    import pyomo.environ as pyo

    draw, net = random.Random(1), phflow.Network(horizon=hours)

    def hourly(low, high):
        values = [draw.uniform(low, high) for _ in range(hours)]
        return {"times": list(range(hours)), "values": values, "interpolation": "step"}

    for bus in range(buses):
        net.add_node(bus, supply=hourly(-90, -30), input={"cost": 300})
        for plant, cost in (("wind", 0), ("coal", draw.uniform(10, 40)), ("gas", draw.uniform(20, 70))):
            net.add_node(f"{plant}{bus}", input={"cost": cost})
            net.add_edge(f"{plant}{bus}", bus, capacity=hourly(0, 120 * draw.random()))
        if bus % 12 == 0:
            net.add_node(f"battery{bus}", reservoir={"capacity": 300})
            net.add_edge(bus, f"battery{bus}", gain=0.92, capacity=70)
            net.add_edge(f"battery{bus}", bus, capacity=70)
    ends = [(bus, draw.randrange(max(0, bus - 30), bus)) for bus in range(1, buses)]
    ends += [(bus, draw.randrange(max(0, bus - 30), bus)) for bus in range(2, buses, 2)]
    for line, (a, b) in enumerate(ends):
        net.add_edge(a, b, id=f"line{line}", lower=-150, capacity=150)
    model = phflow.build(net, step=1)
    model.angle, model.law = pyo.Var(range(buses), range(hours)), pyo.ConstraintList()
    for line, (a, b) in enumerate(ends):
        reactance = draw.uniform(0.5, 10)
        for t in range(hours):
            model.law.add(reactance * model.flow[f"line{line}@{t}"] == model.angle[a, t] - model.angle[b, t])
    return model


def dispatch(buses=10, hours=8760, option="plain", seed=0):
    """A power system on a ring with chords. Each bus has a load, wind, three plants and a store.

    `option` is "cyclic", "final_value", "ramp" or "two_way" for the system with that feature.
    """
    rng, hour = np.random.default_rng(seed), np.arange(hours)[:, None]
    day = 20 * np.sin(2 * np.pi * (hour - rng.uniform(9, 12, buses)) / 24)
    load = 70 + day + 10 * np.cos(2 * np.pi * hour / 8760) + rng.normal(0, 3, (hours, buses))
    weather = np.zeros((hours, buses))
    for t, gust in enumerate(rng.normal(0, 1, (hours, buses))):
        weather[t] = 0.966 * weather[t - 1] + 0.034 * gust if t else 0.13 * gust
    ring = [(b, (b + 1) % buses) for b in range(buses)]
    return {
        "load": load.round(2),
        "wind": np.clip(35 + 220 * weather, 0, 120).round(2),
        "markup": rng.uniform(0.8, 1.2, buses).round(2),
        "plants": {"base": (45, 20), "peak": (40, 70), "shed": (1000, 900)},  # capacity, cost
        "lines": ring + [(b, b + buses // 2) for b in range(0, buses // 2, 2)],
        "cyclic": option == "cyclic",
        "final_value": 40.0 * (option == "final_value"),
        "ramp": 4.0 if option == "ramp" else None,  # of the base plants
        "line_efficiency": 0.95 if option == "two_way" else None,
    }


def dispatch_network(data):
    hours = np.arange(len(data["load"]))

    def hourly(values):
        return {"times": hours, "values": values, "interpolation": "step"}

    network = phflow.Network("dispatch", horizon=len(hours))
    for b, markup in enumerate(data["markup"]):
        network.add_node(f"bus{b}", hourly(-data["load"][:, b]))
        network.add_node(f"wind{b}", input={"capacity": hourly(data["wind"][:, b])})
        network.add_edge(f"wind{b}", f"bus{b}")
        for name, (capacity, cost) in data["plants"].items():
            network.add_node(f"{name}{b}", input={"ramp": data["ramp"] if name == "base" else None})
            network.add_edge(f"{name}{b}", f"bus{b}", capacity=capacity, cost=cost * markup)
        store = {"capacity": 150, "cyclic": data["cyclic"], "final_value": data["final_value"]}
        network.add_node(f"store{b}", reservoir=store)
        network.add_edge(f"bus{b}", f"store{b}", capacity=30, gain=0.9)
        network.add_edge(f"store{b}", f"bus{b}", capacity=30, gain=0.9)
    line = {"two_way": True, "gain": data["line_efficiency"]} if data["line_efficiency"] else {"lower": -35}
    for i, j in data["lines"]:
        network.add_edge(f"bus{i}", f"bus{j}", capacity=35, **line)
    return network
