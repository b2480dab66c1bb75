"""Seeded networks over time with listed data, and their optimum on a fine grid by a script of its own."""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import phflow


def description(seed, convex=False, options=True):
    """Nodes, edges and the horizon. Each node has a dear way to get or be rid of any amount.

    Listed times and transit times are multiples of a half, so that even grids fit them.
    """
    rng = np.random.default_rng(seed)
    horizon, count = int(rng.integers(3, 11)), int(rng.integers(2, 6))
    has = {key: rng.random() < share for key, share in {"leak": 0.35, "transit": 0.35, "gain": 0.4}.items()}
    has |= {key: options and rng.random() < 0.25 for key in ("ramp", "two_way", "cyclic", "final_value")}

    def number(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def timed(low, high):
        if rng.random() < 0.45:
            return number(low, high)
        times = sorted({0, horizon, *(rng.integers(0, 2 * horizon, rng.integers(0, 5)) / 2).tolist()})
        values = [number(low, high) for _ in times]
        return {"times": times, "values": values, "interpolation": str(rng.choice(["step", "linear"]))}

    def maybe(key, value, share=0.5):
        return {key: value} if has.get(key, True) and rng.random() < share else {}

    nodes, edges = {}, []
    for v in range(count):
        node = nodes[v] = maybe("supply", timed(-3, 1), 0.7)
        if rng.random() < 0.6:
            stock = node["reservoir"] = maybe("capacity", number(3, 8), 0.7) | maybe("cost", number(0, 1))
            stock |= (
                maybe("leak", number(0, 0.4)) | maybe("cyclic", True) | maybe("final_value", number(0, 0.9))
            )
            stock |= maybe("initial", number(0, 3), 0.3 if "cyclic" in stock else 0.6)
            stock |= {} if "cyclic" in stock else maybe("final", number(0, 3), 0.3)
            stock |= {"capacity": 9} if "cyclic" in stock and "capacity" not in stock else {}
        if rng.random() < 0.6:
            node["input"] = {"cost": timed(1, 8)} | maybe("capacity", timed(0, 4), 0.7)
            node["input"] |= maybe("ramp", number(0.2, 2))
        edges.append(("market", v, {"cost": number(20, 40)} | maybe("capacity", 30)))
        edges.append((v, "market", {"cost": number(0, 5)} | maybe("capacity", 30)))
    nodes["market"] = {"input": {"lower": -np.inf}}
    for _ in range(rng.integers(count, 2 * count + 1)):
        tail, head = rng.choice(count, 2, replace=False).tolist()
        edge = {"cost": timed(0, 4)} | maybe("capacity", timed(0.3, 4), 0.7) | maybe("gain", number(0.6, 1))
        edge |= maybe("transit", float(rng.integers(1, 5) / 2)) | maybe("ramp", number(0.2, 2), 0.3)
        edge |= maybe("two_way", True) or maybe("lower", timed(0, 0.3), 0.15)
        if convex:
            edge |= maybe("congestion", {"coefficient": number(0.1, 1), "power": 2})
        edges.append((tail, head, edge))
    return nodes, edges, horizon


def network(seed, **kinds):
    nodes, edges, horizon = description(seed, **kinds)
    net = phflow.Network(horizon=horizon)
    for node, data in nodes.items():
        net.add_node(node, **data)
    for tail, head, data in edges:
        net.add_edge(tail, head, **data)
    return net


class _Program:
    """Each rate is a line on each step, held by its two ends. Any solution is feasible at every instant."""

    def __init__(self, horizon, per_unit):
        self.steps, self.length = horizon * per_unit, 1 / per_unit
        self.cost, self.bounds, self.rows, self.sides = [], [], [], []

    def at_ends(self, data):
        if not isinstance(data, dict):
            return np.full((self.steps, 2), float(data))
        starts = np.arange(self.steps) * self.length
        if data["interpolation"] == "linear":
            return np.interp(np.column_stack([starts, starts + self.length]), data["times"], data["values"])
        held = np.array(data["values"])[np.searchsorted(data["times"], starts + self.length / 2) - 1]
        return np.column_stack([held, held])

    def variables(self, cost, lower, upper):
        cost, lower, upper = np.broadcast_arrays(cost, lower, upper)
        first = len(self.cost)
        self.cost += cost.ravel().tolist()
        self.bounds += zip(lower.ravel().tolist(), upper.ravel().tolist(), strict=True)
        return np.arange(first, len(self.cost)).reshape(cost.shape)

    def require(self, lower, terms, upper):
        """`terms` are pairs of a factor and variables; there is a row for each of these."""
        count = terms[0][1].size
        self.rows += [(len(self.sides) + np.arange(count), x.ravel(), np.full(count, a)) for a, x in terms]
        self.sides += zip(*(np.broadcast_to(np.ravel(side), count) for side in (lower, upper)), strict=True)

    def rate(self, data, open_steps):
        is_open = (np.arange(self.steps) < open_steps)[:, None]
        cost = self.at_ends(data.get("cost", 0)) @ np.array([[2, 1], [1, 2]]) * self.length / 6
        bounds = (self.at_ends(data.get(key, usual)) for key, usual in (("lower", 0), ("capacity", np.inf)))
        x = self.variables(cost, *(np.where(is_open, bound, 0) for bound in bounds))
        if "congestion" in data:  # the chords of a·x² lie above it, and so does the trapezoid rule
            a, levels = data["congestion"]["coefficient"], np.linspace(0, 12, 121)
            above = self.variables(np.full(x.shape, self.length / 2), 0, np.inf)
            self.require(-np.inf, [(1, x)], levels[-1])
            for low, high in itertools.pairwise(levels):
                self.require(-a * low * high, [(1, above), (-a * (low + high), x)], np.inf)
        return x

    def limit_ramp(self, ramp, terms):
        most = ramp * self.length
        self.require(-most, [(a * b, x[:, end]) for a, x in terms for b, end in ((1, 1), (-1, 0))], most)
        self.require(0, [pair for a, x in terms for pair in ((a, x[1:, 0]), (-a, x[:-1, 1]))], 0)

    def stock(self, data, net):
        """A parabola on each step, whose three Bernstein coefficients keep the bounds."""
        h, leak, capacity = self.length, data.get("leak", 0), data.get("capacity", np.inf)
        weights = np.full(self.steps + 1, 2 / 3)
        weights[[0, -1]] = 1 / 3
        cost = data.get("cost", 0) * h * weights
        cost[-1] -= data.get("final_value", 0)
        ends = self.variables(cost, 0, capacity)
        middle = self.variables(np.full(self.steps, data.get("cost", 0) * h / 3), 0, capacity)
        first, last = ends[:-1], ends[1:]
        # The leak is taken as the line nearest to it, which errs by the fourth power of the step.
        lost = [(5 / 6, 1 / 3, -1 / 6), (-1 / 6, 1 / 3, 5 / 6)]
        for end, rise in enumerate([(-2 / h, 2 / h, 0), (0, -2 / h, 2 / h)]):
            own = [(a + leak * b, x) for a, b, x in zip(rise, lost[end], (first, middle, last), strict=True)]
            self.require(0, [*own, (-1, net[:, end])], 0)
        if "initial" in data or not data.get("cyclic"):
            self.bounds[ends[0]] = (data.get("initial", 0),) * 2
        if "final" in data:
            self.bounds[ends[-1]] = (data["final"],) * 2
        if data.get("cyclic"):
            self.require(0, [(1, ends[:1]), (-1, ends[-1:])], 0)

    def solve(self):
        row, column, value = map(np.concatenate, zip(*self.rows, strict=True))
        matrix = sparse.csr_array((value, (row, column)), shape=(len(self.sides), len(self.cost)))
        lower, upper = np.array(self.sides).T
        equal, below, above = (
            lower == upper,
            (lower < upper) & (upper < np.inf),
            (lower < upper) & (lower > -np.inf),
        )
        unequal = sparse.vstack([matrix[below], -matrix[above]]), np.append(upper[below], -lower[above])
        return linprog(self.cost, *unequal, matrix[equal], upper[equal], self.bounds).fun


def fine_optimum(seed, per_unit=32, **kinds):
    """The cost of a feasible flow that is nearly the best: no true bound lies above it."""
    nodes, edges, horizon = description(seed, **kinds)
    program = _Program(horizon, per_unit)
    steps, terms = program.steps, {node: [] for node in nodes}
    for tail, head, data in edges:
        delay = round(data.get("transit", 0) * per_unit)
        ways = [(1, tail, head), (-1, head, tail)][: 1 + data.get("two_way", False)]
        flows = [program.rate(data, steps - delay) for _ in ways]
        for (_, start, end), x in zip(ways, flows, strict=True):
            terms[start].append((-1, x))
            terms[end].append((data.get("gain", 1), np.roll(x, delay, axis=0)))  # its last steps are closed
        if "ramp" in data:
            program.limit_ramp(
                data["ramp"], [(way[0], x[: steps - delay]) for way, x in zip(ways, flows, strict=True)]
            )
    for node, data in nodes.items():
        if "input" in data:
            terms[node].append((1, x := program.rate(data["input"], steps)))
            if "ramp" in data["input"]:
                program.limit_ramp(data["input"]["ramp"], [(1, x)])
        if "reservoir" in data:
            terms[node].append((-1, net := program.variables(np.zeros((steps, 2)), -np.inf, np.inf)))
            program.stock(data["reservoir"], net)
        supply = program.at_ends(data.get("supply", 0))
        program.require(-supply, terms[node], -supply)
    return program.solve()
