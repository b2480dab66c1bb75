"""Random edits, made alike to a built model and to a twin that is written by hand and solved by Pyomo.

python tests/twins.py 2000 [FIRST_SEED]     prints what phflow said, and every draw on which it was wrong
"""

import itertools
import math
import random
import sys
import warnings
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

import phflow

MOST = 16  # no flow exceeds it, so it is the twin's M
HOURS = 3


def draw_network(draw, timed, curved):
    """Plain data. A ring makes most draws feasible."""
    count, hours = draw.randint(3, 5), range(HOURS if timed else 1)
    supply = np.zeros((count, len(hours)))
    for hour in hours:
        for _ in range(2):
            tail, head = draw.sample(range(count), 2)
            amount = draw.randint(1, 4)
            supply[tail, hour] += amount
            supply[head, hour] -= amount
    ends = [(v, (v + 1) % count) for v in range(count)] + [draw.sample(range(count), 2) for _ in range(4)]
    edges = {}
    for k, (tail, head) in enumerate(ends):
        edge = SimpleNamespace(tail=tail, head=head, square=0, kink=None, fixed=0, whole=False)
        edge.cost, edge.capacity = draw.randint(-1, 9), draw.randint(2, 6) if k >= count else 10
        if curved and draw.random() < 0.3:
            edge.square = draw.choice([0.25, 0.5, 1])
        elif not timed and draw.random() < 0.1:
            edge.kink = draw.randint(1, 3), draw.randint(1, 5)  # where, and how much steeper
        edges[f"e{k}"] = edge
    fed = {0: (draw.randint(1, 5), draw.randint(0, 6))} if timed or draw.random() < 0.3 else {}
    if fed:
        supply[count - 1] -= 1
    return SimpleNamespace(
        supply=supply, edges=edges, fed=fed, hours=hours, timed=timed, initial=draw.randint(0, 3)
    )


def as_network(data, unit, price):
    """Flows count in multiples of `unit`, and costs in multiples of `price`."""
    network, rate = phflow.Network(horizon=HOURS if data.timed else None), price / unit
    for v, row in enumerate((unit * data.supply).tolist()):
        node = {
            "supply": {"times": data.hours, "values": row, "interpolation": "step"} if data.timed else row[0]
        }
        if v in data.fed:
            node["input"] = {"capacity": unit * data.fed[v][0], "cost": rate * data.fed[v][1]}
        if data.timed and v == 1:
            node["reservoir"] = {"initial": unit * data.initial, "capacity": unit * 5}
        network.add_node(v, **node)
    for name, edge in data.edges.items():
        more = {"fixed_cost": price * edge.fixed, "integer": edge.whole}
        if edge.square:
            more["congestion"] = {"coefficient": edge.square * rate / unit, "power": 2}
        if edge.kink:
            more["piecewise"] = {"breakpoints": [unit * edge.kink[0]], "slopes": [0, rate * edge.kink[1]]}
        network.add_edge(
            edge.tail, edge.head, id=name, cost=rate * edge.cost, capacity=unit * edge.capacity, **more
        )
    return network


def built(block, data, kind, unit, price):
    """What the edits need of a block that phflow fills; or, without a block, of a model of its own."""
    formulation, scheme = kind
    grid = {"step": 1, **({"scheme": scheme} if scheme else {})} if data.timed else {}
    b = phflow.build(as_network(data, unit, price), formulation, block=block, **grid)
    view = SimpleNamespace(block=b, unit=unit, price=price, cost=b.total_cost, is_twin=False)
    if not data.timed:
        flow = b.flow if formulation == "mcnf" else b.initial_flow
        view.flows = lambda e, hour: [flow[e]]
        view.costs = lambda e: [b.cost[e]]
        view.balance = lambda v: b.balance[v]
    elif formulation == "mcnf":
        view.flows = lambda e, hour: [b.flow[f"{e}@{hour}"]]
        view.costs = lambda e: [b.cost[f"{e}@{hour}"] for hour in data.hours]
        view.stock = lambda hour: b.flow[f"1 (stock)@{hour}"]
    else:
        view.flows = lambda e, hour: [b.flow[e, t] for t in b.points if hour < t <= hour + 1]
        view.costs = lambda e: [b.cost[e]]
        view.stock = lambda hour: b.stock[1, hour]
    return view


def written(b, data, exact):
    """The same by hand. A square is a fine polygon: by binaries if it must be `exact` from above too."""
    edges, hours = data.edges, data.hours
    b.x = pyo.Var(edges, hours, bounds=lambda _, e, hour: (0, edges[e].capacity))
    b.fed = pyo.Var(list(data.fed), hours, bounds=lambda _, v, hour: (0, data.fed[v][0]))
    b.stock = pyo.Var(range(HOURS + 1), bounds=(0, 5))
    b.stock[0].bounds = data.initial, data.initial
    b.price = pyo.Param(edges, initialize={e: edge.cost for e, edge in edges.items()}, mutable=True)
    b.paid, b.rules = pyo.Var(edges, domain=pyo.Binary), pyo.ConstraintList()
    b.part, b.full = pyo.VarList(bounds=(0, 1)), pyo.VarList(domain=pyo.Binary)

    @b.Constraint(range(len(data.supply)), hours)
    def balance(b, v, hour):
        net = sum(b.x[e, hour] * ((edge.tail == v) - (edge.head == v)) for e, edge in edges.items())
        net += b.stock[hour + 1] - b.stock[hour] if data.timed and v == 1 else 0
        return net - (b.fed[v, hour] if v in data.fed else 0) == data.supply[v, hour]

    def polygon(x, points, values):
        parts = [b.part.add() for _ in points[1:]]
        b.rules.add(
            x == points[0] + sum(w * part for w, part in zip(np.diff(points).tolist(), parts, strict=True))
        )
        for earlier, later in itertools.pairwise(parts) if exact else ():
            b.rules.add(later <= (full := b.full.add()))
            b.rules.add(full <= earlier)
        return values[0] + sum(
            rise * part for rise, part in zip(np.diff(values).tolist(), parts, strict=True)
        )

    cost = sum(data.fed[v][1] * b.fed[v, hour] for v, hour in b.fed)
    for (e, hour), x in b.x.items():
        edge = edges[e]
        cost += b.price[e] * x
        x.domain = pyo.Integers if edge.whole else pyo.Reals
        if edge.fixed:
            b.rules.add(x <= MOST * b.paid[e])
            cost += edge.fixed * b.paid[e] * int(hour == 0)
        if edge.square:
            points = np.linspace(0, MOST, MOST * (2 if exact else 24) + 1).tolist()
            cost += polygon(x, points, [edge.square * point**2 for point in points])
        if edge.kink:
            cost += polygon(x, [0, edge.kink[0], MOST], [0, 0, edge.kink[1] * (MOST - edge.kink[0])])
    b.total = pyo.Expression(expr=cost)
    view = SimpleNamespace(block=b, unit=1, price=1, cost=b.total, is_twin=True, stock=b.stock.__getitem__)
    view.flows, view.costs, view.balance = (
        lambda e, hour: [b.x[e, hour]],
        lambda e: [b.price[e]],
        lambda v: b.balance[v, 0],
    )
    return view


class Editor:
    """Each method is an edit. Given the same seed, it does the same to either model."""

    def __init__(self, model, views, networks, seed, one_point):
        self.model, self.views, self.networks, self.draw = model, views, networks, random.Random(seed)
        self.one_point, self.terms, self.price = one_point, [], views[0].price
        model.own, model.yes, model.rules = (
            pyo.VarList(bounds=(0, None)),
            pyo.VarList(domain=pyo.Binary),
            pyo.ConstraintList(),
        )

    in_lots = None  # the one flow that has a domain of lots

    def pick(self):
        k = self.draw.randrange(len(self.views))
        self.view, self.data = self.views[k], self.networks[k]
        self.edge, self.hour = self.draw.choice(list(self.data.edges)), self.draw.choice(self.data.hours)
        return self.view.flows(self.edge, self.hour)

    def amount(self):
        """In the twin's units."""
        flows = self.pick()
        return sum(flows) / len(flows) / self.view.unit

    def capacity(self):
        flows, most = self.pick(), self.draw.randint(0, 14)
        for x in flows:
            if not x.fixed and most * self.view.unit >= x.lb:
                x.setub(most * self.view.unit)

    def lower(self):
        for x in self.pick():
            if not x.fixed and x.ub >= self.view.unit:
                x.setlb(self.view.unit)

    def fixing(self):
        flows, share = self.pick(), self.draw.choice([0, 0, 1])
        for x in flows:
            if x.lb <= share * self.view.unit <= x.ub and x.domain is pyo.Reals and x is not self.in_lots:
                x.fix(share * self.view.unit)

    def cost(self):
        self.pick()
        value = self.draw.randint(-5, 12)
        for parameter in self.view.costs(self.edge):
            parameter.set_value(value * self.price / self.view.unit)

    def lots(self):
        flows, step, is_list = self.pick(), self.draw.choice([1, 2, 3]), self.draw.random() < 0.3
        x, members = flows[0], [0, 1, 3, 7] if is_list else range(0, MOST + 1, step)
        if not self.one_point or x.fixed or x.domain is not pyo.Reals or self.in_lots is not None:
            return
        self.in_lots = x
        if self.view.is_twin:
            chosen = [self.model.yes.add() for _ in members]
            self.model.rules.add(sum(chosen) == 1)
            self.model.rules.add(x == sum(value * yes for value, yes in zip(members, chosen, strict=True)))
        else:
            self.model.lots = pyo.Set(initialize=[value * self.view.unit for value in members])
            is_range = not is_list and self.view.unit == 1
            x.domain = (
                (pyo.Integers if step == 1 else pyo.RangeSet(0, MOST, step)) if is_range else self.model.lots
            )

    def side(self):
        body = sum(
            self.draw.choice([1, 1, 2, -1, 0.5]) * self.amount() for _ in range(self.draw.randint(1, 3))
        )
        self.model.rules.add(body <= self.draw.randint(1, 8) if self.draw.random() < 0.7 else body >= 1.5)

    def charge(self):
        flows, big, yes = self.pick(), 10 ** self.draw.randint(2, 12), self.model.yes.add()
        self.model.rules.add(
            sum(flows) / len(flows) <= self.view.unit * (MOST if self.view.is_twin else big) * yes
        )
        self.terms.append(self.draw.randint(1, 30) * yes)

    def toll(self):
        amount = self.amount()
        self.view.cost.expr = self.view.cost.expr + self.price * self.draw.randint(-3, 9) * amount

    def term(self):
        self.terms.append(self.draw.randint(-6, 6) * self.amount() + self.draw.randint(0, 5))

    def penalty(self):
        excess = self.model.own.add()
        self.model.rules.add(self.amount() <= 1 + excess)
        self.model.rules.add(excess <= MOST)
        self.terms.append(self.draw.choice([2, 50]) * excess)

    def distance(self):
        apart, weight = self.amount() - self.amount() - 0.5, self.draw.choice([3, 1, -2])
        if not self.view.is_twin:
            return self.terms.append(weight * abs(apart))
        above, below, which = self.model.own.add(), self.model.own.add(), self.model.yes.add()
        self.model.rules.add(apart == above - below)
        self.model.rules.add(above <= 2 * MOST * which)
        self.model.rules.add(below <= 2 * MOST * (1 - which))
        self.terms.append(weight * (above + below))

    def budget(self):
        self.pick()
        self.model.rules.add(self.view.cost <= self.price * (self.draw.randint(20, 200) + 0.3))

    def stage_cost(self):
        """The cost by way of a variable of the user's."""
        self.pick()
        (own := self.model.own.add()).setlb(None)
        self.model.rules.add(own == self.view.cost / self.price)
        self.terms.append(0.5 * own)

    def boundary(self):
        """Over time, another first stock or a cyclic one. Static, a supply that becomes an upper limit."""
        self.pick()
        view, choice = self.view, self.draw.randrange(3)
        if not self.data.timed:
            row = view.balance(self.draw.randrange(len(self.data.supply)))
            self.model.rules.add(row.body <= row.upper)
            row.deactivate()
            return view.balance(self.draw.randrange(len(self.data.supply))).deactivate()
        view.stock(0).bounds = (0, 5 * view.unit) if choice else (4 * view.unit, 4 * view.unit)
        if choice:
            self.model.rules.add(view.stock(0) == view.stock(HOURS))


EDITS = [
    name for name in vars(Editor) if name not in ("pick", "amount", "in_lots") and not name.startswith("_")
]


def pair(seed):
    """A built and edited model, the block to ask for, its twin, and how far apart their optima may lie."""
    draw = random.Random(seed)
    timed, curved, maximize = draw.random() < 0.4, draw.random() < 0.3, draw.random() < 0.15
    scheme = draw.choice(["backward", "midpoint"] + ["legendre2"] * 2 * (not (maximize and curved)))
    kind = ("mcnf", None) if draw.random() < 0.55 else ("phs", scheme)
    networks = [
        draw_network(draw, timed, curved)
        for _ in range(1 if maximize and curved else draw.choice([1, 1, 2, 3]))
    ]
    unit, price = (10.0 ** draw.choice([0, 0, 0, -6, -3, 3, 6]) for _ in range(2))
    if kind[0] == "mcnf" and draw.random() < 0.4:
        for edge in (edge for data in networks for edge in data.edges.values()):
            edge.fixed, edge.whole = draw.choice([0, 0, 3, 20]), unit == 1 and draw.random() < 0.1
    edits = draw.choices(EDITS, k=draw.randint(0, 5))
    weights, own_objective = [draw.choice([1, 0.5, 2]) for _ in networks], draw.random() < 0.5

    def edited(model, views):
        editor = Editor(model, views, networks, seed, one_point=not timed or kind[1] != "legendre2")
        for edit in edits:
            getattr(editor, edit)()
        extra, sense = editor.price * sum(editor.terms), pyo.maximize if maximize else pyo.minimize
        if hasattr(model, "objective"):
            model.objective.expr += extra
            model.objective.sense = sense
        else:
            costs = sum(weight * view.cost for weight, view in zip(weights, views, strict=True))
            model.objective = pyo.Objective(expr=costs + extra, sense=sense)

    twin = pyo.ConcreteModel()
    twin.day = pyo.Block(range(len(networks)))
    if len(networks) == 1 and own_objective:
        views, weights = [built(None, networks[0], kind, unit, price)], [1]
        model = views[0].block
    else:
        model = pyo.ConcreteModel()
        model.day = pyo.Block(range(len(networks)))
        views = [built(model.day[k], data, kind, unit, price) for k, data in enumerate(networks)]
    edited(model, views)
    edited(twin, [written(twin.day[k], data, exact=maximize) for k, data in enumerate(networks)])
    squares = sum(edge.square * len(data.hours) for data in networks for edge in data.edges.values())
    apart = squares * (1 / 2 if maximize else 1 / 24) ** 2 * (1 + 3 * edits.count("budget"))
    return SimpleNamespace(
        model=model, block=views[-1].block, twin=twin, price=price, apart=apart, edits=edits
    )


def twin_optimum(twin):
    solver = pyo.SolverFactory("appsi_highs")
    report = solver.solve(twin, load_solutions=False, options={"mip_rel_gap": 0, "mip_abs_gap": 0})
    if report.solver.termination_condition == "infeasible":
        return None
    assert report.solver.termination_condition == "optimal"
    solver.load_vars()
    return pyo.value(twin.objective)


def outcome(seed, **options):
    """What phflow said, and what is wrong with that, if anything."""
    drawn = pair(seed)
    truth = twin_optimum(drawn.twin)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", phflow.LimitWarning)
            result = phflow.solve(drawn.block, **options)
    except phflow.PhflowError as error:
        is_true = truth is None and isinstance(error, phflow.InfeasibleError | phflow.InputError)
        return "infeasible" if is_true else "error", "" if is_true else f"{error!r}, for {truth}"
    if truth is None:
        return result.status, "the twin is infeasible"
    found, bound = result.model_objective / drawn.price, result.bound / drawn.price
    room, sense = drawn.apart + 1e-5 * max(abs(truth), 1), drawn.twin.objective.sense
    if not math.isclose(result.model_objective, pyo.value(drawn.model.objective), rel_tol=1e-12):
        return result.status, "model_objective is not the model's"
    if sense * (truth - found) > room or sense * (bound - truth) > room:
        return result.status, f"{found} with the bound {bound}, for {truth}"
    return result.status, f"{found}, for {truth}" if result.status == "optimal" and abs(
        found - truth
    ) > room else ""


if __name__ == "__main__":
    first, said = int(sys.argv[2]) if len(sys.argv) > 2 else 0, Counter()
    for seed in range(first, first + int(sys.argv[1])):
        status, fault = outcome(seed)
        said[f"WRONG {status}" if fault else status] += 1
        if fault or status == "limit":
            print(seed, status, fault, flush=True)
    print(dict(said))
