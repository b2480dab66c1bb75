"""The independent check of a flow over time: integrate it anew, on a finer grid of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from phflow._common import Array, Id
from phflow.checks.costs import cost_size, gains, nonlinear_costs
from phflow.grids.mesh import Mesh, distinct, kinks_of, landmarks_of
from phflow.grids.plan import Plan
from phflow.grids.schemes import Polynomials
from phflow.network.columns import Columns, Edges, Priced
from phflow.network.probing import probe_times
from phflow.network.profiles import TimeFunction
from phflow.network.ramps import Ramp, ramps_of
from phflow.network.two_way import folded
from phflow.tolerances import CANCELLED_COST_OVER_TIME, LEAST_MOVED_OF_STOCK, NOTHING_MOVED, SAME_TIME

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SHARES, _WEIGHTS = (_ROOTS + 1) / 2, _WEIGHTS / 2
# Row i integrates, from 0 to share i, the cubic through four samples.
_RUNNING = (
    _SHARES[:, None] ** np.arange(1, 5) / np.arange(1, 5) @ np.linalg.inv(np.vander(_SHARES, increasing=True))
)


@dataclass(frozen=True)
class Audit:
    edge_costs: Array
    node_costs: Array
    control_costs: Array
    size: float  # of the cost, for relative errors
    excess: Array  # per element of the plan: the largest violation, as a share of the mass moved
    place: str
    mass: Mapping[str, float]
    energy: Mapping[str, float]

    @property
    def cost(self) -> float:
        return float(self.edge_costs.sum() + self.node_costs.sum() + self.control_costs.sum())

    @property
    def violation(self) -> float:
        return float(self.excess.max())


def _finer_grid(network: Columns, plan: Plan) -> Mesh:
    horizon, transits = network.duration, np.unique(network.edges.transit)
    cuts = [np.add.outer(plan.mesh.ends, transits).ravel(), plan.flow.ends]
    cuts += [kinks_of(network), landmarks_of(network)]
    grid = Mesh(distinct(np.concatenate(cuts), horizon))
    decay = np.ceil(2 * grid.lengths * network.nodes.leak.max(initial=0)).astype(int)
    is_exact = network.is_listed and not decay.any() and len(plan.flow.nodes) == 1  # steady flows, on lines
    return grid.split(np.clip(decay, 1 if is_exact else 2, 1000))


def _sum_by(index: Array, values: Array, count: int) -> Array:
    """Add up the columns of `values` that share an index."""
    sums = np.zeros((count, len(values)))
    for row, column in zip(index.tolist(), values.T, strict=True):
        sums[row] += column
    return sums.T


class _Replay:
    """Everything at the sample times of the finer grid, a row per time."""

    def __init__(self, network: Columns, plan: Plan) -> None:
        self.network, self.plan, self.grid = network, plan, _finer_grid(network, plan)
        nodes, edges, controls = network.nodes, network.edges, network.controls
        self.times = self.grid.times(_SHARES)
        self.weights = np.outer(self.grid.lengths, _WEIGHTS).ravel()
        self.flow, self.control = plan.flow(self.times), plan.control(self.times)
        self.departed = np.array(self.flow)  # the flow that now reaches the head, as it entered
        for transit in np.unique(edges.transit[edges.transit > 0]):
            delayed = edges.transit == transit
            self.departed[:, delayed] = (
                plan.flow(self.times - transit)[:, delayed] * (self.times > transit)[:, None]
            )
        self.arriving = gains(edges, self.departed) * self.departed
        fed = controls.is_pump == 0
        self.supply = nodes.at("supply", self.times) + _sum_by(
            controls.target[fed], self.control[:, fed], len(nodes)
        )
        inflow = _sum_by(edges.head, self.arriving, len(nodes)) - _sum_by(edges.tail, self.flow, len(nodes))
        # A node without a reservoir gets a stock too: the imbalance that it has run up.
        self.initial, free = np.array(nodes.initial), nodes.starts_free
        self.initial[free] = plan.stock(np.zeros(1))[0, free[nodes.reservoir == 1]]
        self.stock, self.stock_at_ends = self.accumulate(self.supply + inflow, self.initial, nodes.leak)

    def integral(self, values: Array) -> Array:
        return self.weights @ values

    def accumulate(self, rate: Array, initial: Array, decay: Array) -> tuple[Array, Array]:
        """Solve y' = rate − decay·y. Returns y at the sample times and at the grid's ends."""
        lengths = self.grid.lengths[:, None, None]
        growth = np.exp(decay * lengths * _SHARES[:, None])
        grown = rate.reshape(growth.shape) * growth * lengths
        gained, kept = np.einsum("i,kic->kc", _WEIGHTS, grown), np.exp(-decay * lengths[:, 0])
        ends = np.empty((len(lengths) + 1, len(initial)))
        ends[0] = initial
        for k in range(len(lengths)):
            ends[k + 1] = (ends[k] + gained[k]) * kept[k]
        inside = (ends[:-1, None] + np.einsum("ij,kjc->kic", _RUNNING, grown)) / growth
        return inside.reshape(rate.shape), ends

    def bounds(self, rows: Priced, times: Array) -> tuple[Array, Array]:
        until = self.network.open_until if rows is self.network.edges else math.inf
        lower, capacity = (rows.at(key, times) for key in ("lower", "capacity"))
        if np.all(until >= self.grid.horizon):
            return lower, capacity
        return np.where(times[:, None] < until, lower, 0.0), np.where(times[:, None] < until, capacity, 0.0)

    def costs(self, rows: Priced, x: Array) -> Array:
        # A function may end at its bound.
        inside = np.clip(x, *self.bounds(rows, self.times)) if rows.function else x
        running = self.integral(rows.at("cost", self.times) * x + nonlinear_costs(rows, inside))
        is_used = x.any(axis=0)
        if isinstance(rows, Edges):
            is_used = folded(rows, is_used.astype(float), 1.0) > 0
        return running + rows.fixed_cost * is_used

    def by_element(self, amounts: Array, times: Array) -> Array:
        """Amounts that are out of place, with a row per element of the plan.

        Many small ones add up. So the largest in each column stands for the column's total.
        """
        sums = np.zeros((len(self.plan.mesh), amounts.shape[1]))
        element = self.plan.mesh.element_at(times)
        for k in np.flatnonzero(amounts.any(axis=0)).tolist():
            sums[:, k] = np.bincount(element, amounts[:, k], len(sums))
            sums[:, k] *= sums[:, k].sum() / sums[:, k].max()
        return sums

    def overshoot(self, rows: Priced, flows: Polynomials, x: Array) -> Array:
        """The amount beyond the bounds. A bound that is a function of time is tested at all its probes."""
        lower, capacity = self.bounds(rows, self.times)
        beyond = np.maximum(np.maximum(lower - x, x - capacity), 0) * self.weights[:, None]
        amounts, probes = self.by_element(beyond, self.times), probe_times(self.grid.horizon)
        for key, sign in (("lower", -1), ("capacity", 1)):
            for k, bound in rows.profiles.get(key, {}).items():
                if isinstance(bound, TimeFunction):
                    is_open = probes < (
                        self.network.open_until[k] if rows is self.network.edges else math.inf
                    )
                    flow = Polynomials(flows.ends, flows.nodes, flows.values[:, :, k : k + 1])(probes)
                    over = np.maximum(sign * (flow - bound.probe(self.grid.horizon).values[:, None]), 0)
                    probed = self.by_element(over * is_open[:, None] * (probes[1] - probes[0]), probes)
                    amounts[:, k] = np.maximum(amounts[:, k], probed[:, 0])
        return amounts

    def too_steep(self, ramp: Ramp) -> Array:
        """The amount between a rate and the highest rate below it that keeps the ramp."""
        is_open, count = self.times < ramp.until, len(self.network.edges)
        rates, columns = (self.flow, 0) if ramp.columns[0] < count else (self.control, count)
        x = rates[:, np.array(ramp.columns) - columns][is_open] @ ramp.signs
        times, weights = self.times[is_open], self.weights[is_open]
        if self.plan.by_steps:
            step = self.plan.mesh.element_at(times)
            x, times = (
                np.bincount(step, weights * values) / np.bincount(step, weights) for values in (x, times)
            )
            weights = np.bincount(step, weights)
        rise = ramp.limit * times
        from_left = np.minimum(np.minimum.accumulate(x - rise), ramp.first[1]) + rise
        from_right = np.minimum.accumulate((x + rise)[::-1])[::-1] - rise
        apart = np.maximum(x - np.minimum(from_left, from_right), ramp.first[0] - rise - x)
        return self.by_element((np.maximum(apart, 0) * weights)[:, None], times)


def _potentials(replay: _Replay) -> Array:
    nodes = replay.network.nodes
    potential = replay.stock / nodes.capacitance * nodes.reservoir
    if replay.plan.potential is not None:
        potential += replay.plan.potential(replay.times)
    return potential


def _pipe_faults(replay: _Replay) -> Array:
    """The impulse by which each pipe misses its law, as a share of the impulses involved."""
    edges, controls = replay.network.edges, replay.network.controls
    pumps = controls.is_pump == 1
    potential = _potentials(replay)
    pump = _sum_by(controls.target[pumps], replay.control[:, pumps], len(edges))
    forces = [potential[:, edges.tail] - potential[:, edges.head], pump, -edges.friction * replay.flow]
    start = edges.inertia * edges.initial_flow
    momentum, _ = replay.accumulate(sum(forces) * edges.is_pipe, start, np.zeros(len(edges)))
    # Where nothing flows, the forces are rounding errors of the potentials and the usual flow.
    sizes = sum(np.abs(force) for force in forces) + 0.01 * np.abs(potential[:, edges.tail])
    sizes += 0.01 * replay.plan.rate_size * (edges.friction + edges.inertia / replay.grid.horizon)
    involved = (replay.integral(sizes) * edges.is_pipe + np.abs(start)).max()
    return np.abs(momentum - edges.inertia * replay.flow) / (involved or 1.0)


def _energy(replay: _Replay) -> dict[str, float]:
    """H = Σ stock²/(2·capacitance) + Σ inertia·flow²/2 changes by what is supplied less what is lost."""
    nodes, edges, controls = replay.network.nodes, replay.network.edges, replay.network.controls
    potential, steered, pumps = _potentials(replay), ~edges.is_pipe, controls.is_pump == 1
    by_edges = potential[:, edges.head] * replay.arriving - potential[:, edges.tail] * replay.flow
    by_pumps = replay.control[:, pumps] * replay.flow[:, controls.target[pumps]]
    supplied = sum(
        replay.integral(power).sum() for power in (potential * replay.supply, by_edges[:, steered], by_pumps)
    )
    lost = replay.integral(edges.friction * replay.flow**2).sum()
    lost += replay.integral(nodes.leak * replay.stock * potential).sum()
    flows = np.vstack([edges.initial_flow, replay.plan.flow(replay.grid.ends[-1:])])
    held = (
        replay.stock_at_ends[[0, -1]] ** 2 @ (nodes.reservoir / nodes.capacitance) + flows**2 @ edges.inertia
    )
    stored = (held[1] - held[0]) / 2
    return {"supplied": supplied, "stored": stored, "dissipated": lost, "imbalance": supplied - stored - lost}


def _mass(replay: _Replay) -> dict[str, float]:
    nodes = replay.network.nodes
    claimed = replay.plan.stock(replay.grid.ends[-1:], before=True).sum()
    balance = {
        "supplied": replay.integral(replay.supply).sum(),
        "stored": claimed - replay.initial.sum(),
        "in_transit": replay.integral(replay.flow - replay.departed).sum(),
        "leaked": replay.integral(nodes.leak * replay.stock).sum(),
        "lost_on_edges": replay.integral(replay.departed - replay.arriving).sum(),
    }
    return balance | {"imbalance": 2 * balance["supplied"] - sum(balance.values())}


def _moved(replay: _Replay) -> float:
    """The mass that violations are relative to."""
    network, plan = replay.network, replay.plan
    rates = replay.flow, replay.supply, replay.control[:, network.controls.is_pump == 0]
    moved = max(replay.integral(np.abs(values)).max(initial=0) for values in rates)
    moved = max(
        moved,
        np.abs(replay.stock - replay.initial).max(initial=0) * network.nodes.reservoir.any(),
        LEAST_MOVED_OF_STOCK * replay.initial.max(initial=0),
    )
    if moved <= NOTHING_MOVED * plan.rate_size * network.duration:
        return plan.rate_size * network.duration or 1.0
    return moved


def _faults(replay: _Replay, moved: float) -> Iterator[tuple[Sequence[Id], str, Array, Array]]:
    """Of each kind: the ids, the words for it, its sizes with a column per id, and the rows' times."""
    network, plan, times = replay.network, replay.plan, replay.times
    nodes, edges, controls, held = (
        network.nodes,
        network.edges,
        network.controls,
        network.nodes.reservoir == 1,
    )
    middles = plan.mesh.times(np.array([0.5]))
    # A junction must balance at every instant; a reservoir must meet the stock claimed at each grid point.
    imbalance = np.abs(replay.stock) * ~held
    last = replay.grid.element_at(plan.mesh.ends[1:] - SAME_TIME / 2 * network.duration)
    drift = replay.stock_at_ends[last + 1][:, held] - plan.stock(plan.mesh.ends[1:], before=True)
    imbalance[np.ix_((last + 1) * len(_SHARES) - 1, held)] = np.abs(drift)
    yield nodes.ids, "node {!r} is out of balance", imbalance / moved, times
    for stock, when in ((replay.stock, times), (replay.stock_at_ends, replay.grid.ends)):
        beyond = np.maximum(-stock[:, held], stock[:, held] - nodes.capacity[held])
        yield nodes.named(np.flatnonzero(held)), "the stock of {!r} is out of bounds", beyond / moved, when
    final = np.where(nodes.starts_free, replay.initial, nodes.final)
    missed = np.abs(np.nan_to_num(replay.stock_at_ends[-1:] - final))
    yield nodes.ids, "node {!r} misses its final stock", missed / moved, replay.grid.ends[-1:]
    yield (
        edges.ids,
        "edge {!r} is out of bounds",
        replay.overshoot(edges, plan.flow, replay.flow) / moved,
        middles,
    )
    pushed = replay.integral(np.abs(replay.control)).max(initial=0) or 1.0
    size = np.where(controls.is_pump, pushed, moved)
    beyond = replay.overshoot(controls, plan.control, replay.control)
    yield controls.ids, "the control at {!r} is out of bounds", beyond / size, middles
    for ramp in ramps_of(network):
        own_size = np.append(np.full(len(edges), moved), size)[ramp.columns[0]]
        yield [ramp.name], "{!r} changes faster than its ramp", replay.too_steep(ramp) / own_size, middles
    if edges.lot.any():
        yield (
            edges.ids,
            "edge {!r} is not whole",
            np.abs(replay.flow - np.rint(replay.flow)) * edges.lot,
            times,
        )
    if edges.is_pipe.any():
        yield edges.ids, "pipe {!r} breaks its law", _pipe_faults(replay), times


def audit(network: Columns, plan: Plan) -> Audit:
    replay = _Replay(network, plan)
    nodes, edges, moved = network.nodes, network.edges, _moved(replay)
    excess, place = np.zeros(len(plan.mesh)), ""
    for ids, text, sizes, times in _faults(replay, moved):
        largest = np.nan_to_num(sizes.max(axis=1, initial=0), nan=math.inf, posinf=math.inf)
        if largest.max() > excess.max():
            moment = largest.argmax()
            place = f"{text.format(ids[int(sizes[moment].argmax())])} at time {times[moment]:g}"
        np.maximum.at(excess, plan.mesh.element_at(times), largest)
    costs = (
        replay.costs(edges, replay.flow),
        nodes.cost * replay.integral(replay.stock) - nodes.final_value * replay.stock_at_ends[-1],
        replay.costs(network.controls, replay.control),
    )
    prices = np.abs(edges.at("cost", replay.times[:: max(len(replay.times) // 8, 1)])).max(axis=0)
    least = moved * float(prices[prices > 0].min()) if prices.any() else plan.cost_size
    energy = _energy(replay) if edges.is_pipe.any() else {}
    size = max(cost_size(np.concatenate(costs), 0.0), CANCELLED_COST_OVER_TIME * least)
    return Audit(*costs, size, excess, place, _mass(replay), energy)
