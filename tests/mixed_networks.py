"""Small networks with any mix of features, and their optimum by a model that is written in plain loops.

The model shares nothing with phflow. Over time it holds each rate steady for one unit of time, which is what
phflow does with `step=1`. Run this file with a number, to try that many seeds by every route.
"""

import itertools
import math
import random
import sys
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import phflow

OF_ANY_NETWORK = (
    *("capacity", "lower", "gain", "input", "market", "unmet", "two_way", "throughput"),
    *("piecewise", "congestion", "fixed_cost", "integer", "decimals"),
)
OF_COMMODITIES = ("commodities", "trips", "size", "own cost", "own capacity", "zone")
OF_TIME = ("horizon", "series", "transit", "reservoir", "holding", "leak", "cyclic", "final_value", "ramp")
FEATURES = (*OF_ANY_NETWORK, *OF_COMMODITIES, *OF_TIME, "own stock", "backward")
MEANINGLESS = [{"backward", feature} for feature in (*OF_COMMODITIES, "own stock")]
NODES, HORIZON, BIG_M = "abcde", 3, 200.0


class Drawn(NamedTuple):
    features: set
    horizon: int | None
    nodes: dict  # the data of add_node
    edges: dict  # by id: tail, head and the data of add_edge
    goods: dict  # the data of add_commodity; under None, the nodes' own supplies and inputs
    unmet: float | None

    def network(self):
        network = phflow.Network(horizon=self.horizon)
        own = self.goods.get(None, {})
        for v, data in self.nodes.items():
            network.add_node(
                v, **data, **{key: own[key][v] for key in ("supply", "input") if v in own.get(key, ())}
            )
        for e, (tail, head, data) in self.edges.items():
            network.add_edge(tail, head, id=e, **data)
        for k, data in self.goods.items():
            if k in self.nodes:
                network.add_trips({(k, "d"): data["supply"][k]})
            elif k is not None:
                network.add_commodity(k, **data)
        return network


def _features(draw):
    has = {feature for feature in FEATURES if draw.random() < 0.22}
    if any(pair <= has for pair in MEANINGLESS):
        has.remove("backward")
    has |= {"reservoir"} if has & {"holding", "leak", "cyclic", "final_value"} else set()
    has |= {"horizon"} if has & {*OF_TIME, "own stock"} else set()
    return has | ({"commodities"} if has & {*OF_COMMODITIES, "own stock"} else set())


def drawn(seed, has=None):
    draw = random.Random(seed)
    if has is None:
        has = _features(draw)
        has -= {*OF_TIME, "own stock"} if seed % 3 == 0 else set()
        if seed % 4 == 0:
            has = has - {*OF_COMMODITIES, "own stock"} | ({"backward"} if seed % 16 else set())

    def chance(feature, share):
        return feature in has and draw.random() < share

    def number(low, high):
        return round(draw.uniform(low, high), 2) if "decimals" in has else draw.randint(math.ceil(low), high)

    def timed(low, high):
        if not chance("series", 0.6):
            return number(low, high)
        return {
            "times": range(HORIZON),
            "values": [number(low, high) for _ in range(HORIZON)],
            "interpolation": "step",
        }

    def edge():
        data = {"cost": timed(1, 6)} | ({"capacity": timed(2, 6)} if chance("capacity", 0.7) else {})
        data |= {"gain": draw.choice([0.5, 0.9, 0.95])} if chance("gain", 0.5) else {}
        data |= {"transit": 1} if chance("transit", 0.4) else {}
        if chance("two_way", 0.4):
            data["two_way"] = True
        elif chance("backward", 0.4) and not data.keys() & {"gain", "transit"}:
            data["lower"] = -number(1, 3)
        elif chance("lower", 0.15):
            data["lower"] = 1
        if chance("piecewise", 0.4):
            data["piecewise"] = {"breakpoints": [1, 2.5], "slopes": [0, 2, 5]}
        elif chance("congestion", 0.5):
            data["congestion"] = {"coefficient": number(0.5, 2) / 2, "power": 2}
        data |= {"fixed_cost": number(1, 9)} if chance("fixed_cost", 0.4) else {}
        data |= {"integer": True} if chance("integer", 0.3) else {}
        return data | ({"ramp": number(0.5, 1)} if chance("ramp", 0.5) else {})

    pairs = ["ab", "ac", "bc", "bd", "cd", "ce", "de", "eb"]
    edges = {tail + head: (tail, head, edge()) for tail, head in pairs}
    edges |= {f"dear {head}": ("a", head, {"cost": 25}) for head in "de"}
    edges["spill"] = ("b", "b", {"cost": 3, "gain": 0}) if "gain" in has else ("e", "a", {"cost": 9})

    nodes = {v: {} for v in NODES}
    for v in "bc":
        nodes[v] |= {"throughput": timed(2, 5)} if chance("throughput", 0.8) else {}
    nodes["c"] |= {"through": False} if "zone" in has else {}
    for v in "bd" if "reservoir" in has else ():
        stock = nodes[v]["reservoir"] = {"capacity": number(1, 4)}
        stock |= {"cost": number(0.5, 2) / 4} if chance("holding", 0.8) else {}
        stock |= {"leak": 0.2} if chance("leak", 0.8) else {}
        stock |= {"cyclic": True} if chance("cyclic", 0.8) else {}
        stock |= {"final_value": number(1, 9)} if chance("final_value", 0.8) else {}

    def good(sink):
        amount = timed(1, 4)
        less = {**amount, "values": [-x for x in amount["values"]]} if isinstance(amount, dict) else -amount
        data = {"supply": {"a": amount, sink: less}}
        if "input" in has:
            source = {"cost": timed(1, 9), "capacity": timed(3, 8)}
            source |= {"fixed_cost": 2} if chance("fixed_cost", 0.5) else {}
            source |= {"ramp": 1} if chance("ramp", 0.5) else {}
            source |= {"congestion": {"coefficient": 0.3, "power": 2}} if chance("congestion", 0.5) else {}
            data = {"supply": {sink: less}, "input": {"a": source, sink: {"cost": 40}}}
        if "market" in has:
            data["input"] = data.get("input", {}) | {
                "b": {"lower": -number(1, 2), "capacity": 1, "cost": timed(5, 14)}
            }
        return data

    goods = {None: good("d")}
    if "commodities" in has:
        goods = {"coal": good("d"), "oil": good("e")}
        for data in goods.values():
            data |= {"size": draw.choice([0.5, 2])} if chance("size", 0.8) else {}
            if "own cost" in has:
                data["cost"] = {
                    e: None if chance("own cost", 0.2) else timed(0, 9) for e in draw.sample(pairs, 3)
                }
            data |= (
                {"capacity": {e: timed(0, 2) for e in draw.sample(pairs, 3)}} if "own capacity" in has else {}
            )
            if "own stock" in has:
                stock = {
                    "initial": 0.25,
                    "capacity": number(1, 3),
                    "cost": number(0, 1) / 2 * ("holding" in has),
                }
                data["reservoir"] = {draw.choice("bde"): stock}
        if "trips" in has:
            amount = timed(1, 2)
            less = (
                {**amount, "values": [-x for x in amount["values"]]} if isinstance(amount, dict) else -amount
            )
            goods["b"] = {"supply": {"b": amount, "d": less}}
    horizon = HORIZON if "horizon" in has else None
    return Drawn(has, horizon, nodes, edges, goods, number(8, 20) if "unmet" in has else None)


class PlainModel:
    """Variables are numbers, and a linear expression is a list of (coefficient, variable)."""

    def __init__(self, case):
        self.case, self.columns, self.rows, self.squares = case, [], [], []
        self.steps = range(case.horizon or 1)
        self.outflow, self.brought, self.taken = defaultdict(list), defaultdict(list), defaultdict(list)
        for e, (tail, head, data) in case.edges.items():
            self.add_edge(e, [(tail, head), (head, tail)][: 1 + data.get("two_way", 0)], data)
        for k, good in case.goods.items():
            for v, data in good.get("input", {}).items():
                rates = [self.priced(data, t) for t in self.steps]
                self.add_fixed_cost_and_ramp(data, [[(1, x)] for x in rates])
                for t, x in enumerate(rates):
                    self.outflow[v, k, t].append((-1, x))
        for v, data in case.nodes.items():
            self.add_node(v, data)

    def variable(self, lower=0.0, upper=math.inf, cost=0.0, integer=False):
        self.columns.append([lower, upper, cost, integer])
        return len(self.columns) - 1

    def row(self, terms, lower=-math.inf, upper=math.inf):
        self.rows.append((terms, lower, upper))

    def priced(self, data, t, linear=True):
        x = self.variable(
            at(data.get("lower", 0), t),
            at(data.get("capacity", math.inf), t),
            at(data.get("cost", 0), t) * linear,
        )
        if "congestion" in data:
            self.squares.append((x, self.variable(cost=data["congestion"]["coefficient"])))
        if "piecewise" in data:
            above = self.variable(cost=1)
            self.row([(1, above), (-2, x)], -2)
            self.row([(1, above), (-5, x)], -9.5)
        return x

    def add_fixed_cost_and_ramp(self, data, rates):
        if "fixed_cost" in data:
            used = self.variable(0, 1, data["fixed_cost"], integer=True)
            for (_, x), sign in itertools.product(itertools.chain(*rates), (1, -1)):
                self.row([(sign, x), (-BIG_M, used)], upper=0)
        for before, after in itertools.pairwise(rates if "ramp" in data else ()):
            self.row(after + [(-a, x) for a, x in before], -data["ramp"], data["ramp"])

    def may_pass(self, tail, head):
        """Only the zone "c" is closed, and no commodity starts or ends there."""
        return all(self.case.nodes[v].get("through", True) for v in (tail, head))

    def add_edge(self, e, directions, data):
        transit, gain = data.get("transit", 0), data.get("gain", 1)
        signed = [[] for _ in self.steps[: len(self.steps) - transit]]
        for (sign, (tail, head)), t in itertools.product(
            zip((1, -1), directions, strict=False), range(len(signed))
        ):
            total, parts = self.priced(data, t, linear=False), []
            signed[t].append((sign, total))
            for k, good in self.case.goods.items():
                size, cost = good.get("size", 1), good.get("cost", {}).get(e, "the edge's")
                most = at(good.get("capacity", {}).get(e, math.inf), t)
                most = most if cost is not None and self.may_pass(tail, head) else 0
                cost = size * at(data["cost"], t) if cost == "the edge's" else at(cost or 0, t)
                x = self.variable(min(data.get("lower", 0), 0), most, cost, data.get("integer", False))
                parts.append((-size, x))
                self.outflow[tail, k, t].append((1, x))
                self.outflow[head, k, t + transit].append((-gain, x))
            self.row([(1, total), *parts], 0, 0)
            forward, backward = self.variable(), self.variable()
            self.row([(1, total), (-1, forward), (1, backward)], 0, 0)
            self.taken[tail, t].append((1, forward))
            self.brought[head, t + transit].append((gain, forward))
            self.taken[head, t].append((1, backward))
            self.brought[tail, t].append((1, backward))
        self.add_fixed_cost_and_ramp(data, signed)

    def add_stock(self, v, k, shared, own):
        """Return the levels. With a leak λ and a net inflow q:  s(t+1) = e^−λ·s(t) + q·(1 − e^−λ)/λ."""
        levels = [self.variable(0, own.get("capacity", math.inf)) for _ in range(len(self.steps) + 1)]
        if "initial" in own or not shared.get("cyclic"):
            self.row([(1, levels[0])], own.get("initial", 0), own.get("initial", 0))
        if shared.get("cyclic"):
            self.row([(1, levels[0]), (-1, levels[-1])], 0, 0)
        self.columns[levels[-1]][2] -= shared.get("final_value", 0)
        leak, cost = (
            shared.get("leak", 0),
            own.get("cost", self.case.goods[k].get("size", 1) * shared.get("cost", 0)),
        )
        kept = -math.expm1(-leak) / leak if leak else 1
        for t, (before, after) in enumerate(itertools.pairwise(levels)):
            inflow = [(1 / kept, after), (-math.exp(-leak) / kept, before)]
            self.outflow[v, k, t] += inflow
            mean = (
                [(a / leak, x) for a, x in [*inflow, (-1, after), (1, before)]]
                if leak
                else [(0.5, before), (0.5, after)]
            )
            for a, x in mean:
                self.columns[x][2] += cost * a
        return levels

    def add_node(self, v, data):
        goods, held = self.case.goods, {}
        for k, good in goods.items():
            if "reservoir" in data or v in good.get("reservoir", ()):
                held[k] = self.add_stock(
                    v, k, data.get("reservoir", {}), good.get("reservoir", {}).get(v, {})
                )
        for t in range(len(self.steps) + 1) if "reservoir" in data else ():
            self.row(
                [(goods[k].get("size", 1), held[k][t]) for k in goods], upper=data["reservoir"]["capacity"]
            )
        for (k, good), t in itertools.product(goods.items(), self.steps):
            supply, terms = at(good["supply"].get(v, 0), t), self.outflow[v, k, t]
            if self.case.unmet is not None:
                terms += [
                    (-1, self.variable(0, max(-supply, 0), self.case.unmet)),
                    (1, self.variable(0, max(supply, 0))),
                ]
            self.row(terms, supply, supply)
        for passing, t in itertools.product(
            (self.brought, self.taken), self.steps if "throughput" in data else ()
        ):
            self.row(passing[v, t], upper=at(data["throughput"], t))

    def optimum(self):
        """Returns None if there is no feasible flow. A square is met by ever more of its tangents."""
        lower, upper, cost, integer = np.array(self.columns, dtype=float).T
        while True:
            matrix = np.zeros((len(self.rows), len(cost)))
            for i, (terms, _, _) in enumerate(self.rows):
                for a, x in terms:
                    matrix[i, x] += a
            rows = LinearConstraint(matrix, *np.array([row[1:] for row in self.rows], dtype=float).T)
            found = milp(
                cost,
                constraints=rows,
                bounds=Bounds(lower, upper),
                integrality=integer,
                options={"mip_rel_gap": 0},
            )
            if found.status == 2:
                return None
            assert found.status == 0, found.message
            missed = [(x, square) for x, square in self.squares if found.x[x] ** 2 - found.x[square] > 1e-5]
            if not missed:
                return found.fun
            for (x, square), shift in itertools.product(missed, (-0.01, 0, 0.01)):
                near = found.x[x] + shift
                self.row([(1, square), (-2 * near, x)], -near * near)


def at(value, t):
    return value["values"][t] if isinstance(value, dict) else value


def routes(case):
    """Return the ways to solve a case, by name. Each must reach the optimum of the plain model."""
    network, unmet = case.network(), {"unmet": case.unmet}
    grid = {"step": 1} if case.horizon else {}
    scheme = grid | {"scheme": "midpoint"}
    found = {
        "matrices": lambda: phflow.solve(network, "lp", engine="arrays", **grid, **unmet),
        "Pyomo": lambda: phflow.solve(phflow.build(network, **grid, **unmet)),
    }
    if not case.features & {"fixed_cost", "integer", "leak"}:  # the midpoint rule only approximates a leak
        found["phs"] = lambda: phflow.solve(phflow.build(network, "phs", **scheme, **unmet))
        found |= {
            name: lambda name=name: phflow.solve(network, name, **scheme, **unmet)
            for name in ("direct", "adjoint")
        }
    return found


def disagreements(case, names=None):
    """Return what each route has found, where that is not the plain model's optimum."""
    expected, faults = PlainModel(case).optimum(), {}
    for name, solve in routes(case).items():
        if names is not None and name not in names:
            continue
        try:
            with warnings.catch_warnings():
                # A fixed grid need not hold the optimum in continuous time, and two-way edges may cancel.
                warnings.simplefilter("ignore", phflow.LimitWarning if case.horizon else phflow.InputWarning)
                warnings.simplefilter("ignore", phflow.InputWarning)
                result = solve()
        except phflow.InfeasibleError as error:
            faults |= {} if expected is None else {name: str(error)}
        except phflow.PhflowError as error:
            faults[name] = repr(error)
        else:
            is_right = expected is not None and math.isclose(
                result.objective, expected, rel_tol=2e-5, abs_tol=2e-4
            )
            if not is_right or result.violation > 1e-5 or (result.status != "optimal" and not case.horizon):
                faults[name] = f"{result} with violation {result.violation:.0e}, but expected {expected}"
    return faults


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        if faults := disagreements(case := drawn(seed)):
            print(seed, sorted(case.features), faults, flush=True)
