"""Small random networks with many commodities, and a solver for them that shares nothing with phflow."""

import math
import random
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import phflow

FEATURES = (
    *("capacity", "congestion", "zones", "named", "own costs", "lower", "negative"),
    *("two_way", "throughput", "piecewise", "free"),
)
DISCRETE = ("fixed_cost", "integer")


class Drawn(NamedTuple):
    nodes: dict  # the data of add_node, by id
    edges: list  # (tail, head, data); the id of each is its place
    trips: dict
    named: dict  # id: (supply, cost)

    def network(self):
        network = phflow.Network()
        for node, data in self.nodes.items():
            network.add_node(node, **data)
        for k, (tail, head, data) in enumerate(self.edges):
            network.add_edge(tail, head, id=k, **data)
        if self.trips:
            network.add_trips(self.trips)
        for name, (supply, cost) in self.named.items():
            network.add_commodity(name, supply, cost)
        return network

    def commodities(self):
        """Each trip by itself, unlike phflow."""
        return [*(({o: x, d: -x}, {}) for (o, d), x in self.trips.items()), *self.named.values()]


def _edge(draw, has, scale):
    def chance(feature, share):
        return feature in has and draw.random() < share

    data = {"cost": 0 if chance("free", 0.4) else draw.randint(1, 9)}
    if chance("capacity", 0.6):
        data["capacity"] = draw.choice([0, *range(2, 16)]) * scale
    if chance("negative", 0.15):
        data |= {"cost": -draw.randint(1, 6)} | ({"capacity": 9 * scale} if draw.random() < 0.8 else {})
    if chance("piecewise", 0.3):
        data["piecewise"] = {"breakpoints": [2 * scale, 5 * scale], "slopes": [0, 2, 7]}
    elif chance("congestion", 0.8):
        power = draw.choice([1, 1.5, 2, 2, 3, 5])
        data["congestion"] = {
            "coefficient": draw.uniform(0.2, 3) / (4 * scale) ** (power - 1),
            "power": power,
        }
    if chance("two_way", 0.3):
        data["two_way"] = True
    elif chance("lower", 0.12):
        data["lower"] = min(draw.randint(1, 4) * scale, data.get("capacity", math.inf))
    if chance("fixed_cost", 0.4):
        data["fixed_cost"] = draw.randint(1, 30)
    return data | ({"integer": True} if chance("integer", 0.7) else {})


def drawn(seed, has=None, most_nodes=8):
    draw = random.Random(seed)
    has = {feature for feature in FEATURES if draw.random() < 0.35} if has is None else set(has)
    scale = 1 if has.intersection(DISCRETE) else draw.choice([1, 1, 0.001, 1000])
    count = draw.randint(3, most_nodes)
    nodes = {v: {} for v in range(count)}
    for data in nodes.values():
        data |= {"through": False} if "zones" in has and draw.random() < 0.2 else {}
        data |= (
            {"throughput": draw.randint(6, 20) * scale} if "throughput" in has and draw.random() < 0.3 else {}
        )
    ends = [(v, (v + 1) % count) for v in nodes]
    ends += [(draw.randrange(count), draw.randrange(count)) for _ in range(draw.randint(count, 3 * count))]
    edges = [(tail, head, _edge(draw, has, scale)) for tail, head in ends]
    trips = {
        tuple(draw.sample(range(count), 2)): draw.randint(1, 5) * scale for _ in range(draw.randint(1, count))
    }
    named = {}
    for name in ("oil", "gas")[: draw.randint(1, 2) * bool(has & {"named", "own costs"})]:
        places = draw.sample(range(count), draw.randint(2, min(count, 4 if "named" in has else 2)))
        amounts = [draw.choice([-1, 1]) * draw.randint(1, 4) for _ in places[1:]]
        costs = [None, *range(-1 if "negative" in has else 0, 12)]
        own = {k: draw.choice(costs) for k in range(len(edges)) if "own costs" in has and draw.random() < 0.4}
        named[name] = {v: x * scale for v, x in zip(places, [-sum(amounts), *amounts], strict=True)}, own
    return Drawn(nodes, edges, trips, named)


def reference(case, accuracy=1e-8):
    """The least cost; None if there is no flow, and -inf if there is no least. Curves become tangents."""
    arcs = [(k, tail, head, data) for k, (tail, head, data) in enumerate(case.edges)]
    arcs += [(k, head, tail, data) for k, tail, head, data in arcs if data.get("two_way")]
    commodities = case.commodities()
    unit = max([abs(x) for supply, _ in commodities for x in supply.values()])
    is_discrete = any(data.keys() & set(DISCRETE) for *_, data in arcs)
    unit = 1 if is_discrete else unit / 100
    flows = np.arange(len(commodities) * len(arcs)).reshape(len(commodities), -1)
    curve, opened = flows.size + np.arange(len(arcs)), flows.size + len(arcs) + np.arange(len(case.edges))
    cost, upper, whole = np.zeros(opened[-1] + 1), np.full(opened[-1] + 1, np.inf), np.zeros(opened[-1] + 1)
    cost[curve], rows = 1, []

    def require(least, columns, factors, most):
        row = np.zeros(len(cost))
        np.add.at(row, np.asarray(columns, dtype=int), factors)
        rows.append((row, least, most))

    def above(a, slope, intercept):
        require(intercept / unit, [curve[a], *flows[:, a]], [1, *[-slope] * len(flows)], np.inf)

    for own, (supply, costs) in zip(flows, commodities, strict=True):
        for a, (k, tail, head, data) in enumerate(arcs):
            price = costs.get(k, data["cost"])
            may_leave = case.nodes[tail].get("through", True) or supply.get(tail, 0) > 0
            may_enter = case.nodes[head].get("through", True) or supply.get(head, 0) < 0
            cost[own[a]], upper[own[a]] = (
                price or 0,
                np.inf if may_leave and may_enter and price is not None else 0,
            )
            whole[own[a]] = data.get("integer", False)
        for v in case.nodes:
            signs = [(tail == v) - (head == v) for _, tail, head, _ in arcs]
            require(supply.get(v, 0) / unit, own, signs, supply.get(v, 0) / unit)
    for v, data in case.nodes.items():
        for end in (1, 2) if "throughput" in data else ():
            require(0, flows[:, [arc[end] == v for arc in arcs]].ravel(), 1, data["throughput"] / unit)
    for a, (k, _, _, data) in enumerate(arcs):
        require(data.get("lower", 0) / unit, flows[:, a], 1, data.get("capacity", np.inf) / unit)
        if "fixed_cost" in data:
            cost[opened[k]], upper[opened[k]], whole[opened[k]] = data["fixed_cost"], 1, 1
            require(-np.inf, [opened[k], *flows[:, a]], [-300, *[1] * len(flows)], 0)
        if "piecewise" in data:
            first, second = data["piecewise"]["breakpoints"]
            above(a, 2, -2 * first)
            above(a, 7, -2 * first - 5 * second)
    curved = {a: tuple(arc[3]["congestion"].values()) for a, arc in enumerate(arcs) if "congestion" in arc[3]}
    at = dict.fromkeys(curved, unit * (30 if is_discrete else 1000))
    for attempt in range(300):
        for a, x in at.items():
            coefficient, power = curved[a]
            above(a, coefficient * power * x ** (power - 1), coefficient * (1 - power) * x**power)
        matrix, least, most = map(np.array, zip(*rows, strict=True))
        settings = {"integrality": whole, "bounds": Bounds(0, upper), "options": {"mip_rel_gap": 0}}
        found = milp(cost, constraints=LinearConstraint(matrix, least, most), **settings)
        if found.status:
            if (
                not attempt
                and milp(0 * cost, constraints=LinearConstraint(matrix, least, most), **settings).status
            ):
                return None
            if not at or max(at.values()) > 1e9 * unit:
                return -math.inf
            at = {a: 30 * x for a, x in at.items()}
            continue
        at = {a: max(found.x[flows[:, a]].sum(), 0) * unit for a in curved}
        missed = sum(curved[a][0] * x ** curved[a][1] - found.x[curve[a]] * unit for a, x in at.items())
        if missed <= accuracy * max(abs(found.fun), 1) * unit:
            return found.fun * unit + missed / 2
    raise AssertionError("the tangents do not close")
