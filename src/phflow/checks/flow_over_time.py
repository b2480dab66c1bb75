"""The independent check of a flow over time: integrate it anew, on a finer grid of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.checks.costs import cost_size, gains, nonlinear_costs
from phflow.grids.mesh import Mesh, distinct
from phflow.grids.plan import Plan
from phflow.network.columns import Columns, Priced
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
    cuts += [profile.kinks(horizon) for profile in network.all_profiles()]
    grid = Mesh(distinct(np.concatenate(cuts), horizon))
    decay = np.ceil(2 * grid.lengths * network.nodes.leak.max(initial=0)).astype(int)
    return grid.split(np.clip(decay, 2, 1000))


def _sum_by(index: Array, values: Array, count: int) -> Array:
    """Add up the columns of `values` that share an index."""
    sums = np.zeros((count, len(values)))
    np.add.at(sums, index, values.T)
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
        self.stock, self.stock_at_ends = self.accumulate(self.supply + inflow, nodes.initial, nodes.leak)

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

    def bounds(self, rows: Priced) -> tuple[Array, Array]:
        is_open = self.times[:, None] + getattr(rows, "transit", 0.0) < self.grid.horizon
        lower, capacity = (np.where(is_open, rows.at(key, self.times), 0.0) for key in ("lower", "capacity"))
        return lower, capacity

    def costs(self, rows: Priced, x: Array) -> Array:
        inside = np.clip(x, *self.bounds(rows)) if rows.function else x  # a function may end at its bound
        running = self.integral(rows.at("cost", self.times) * x + nonlinear_costs(rows, inside))
        return running + rows.fixed_cost * x.any(axis=0)

    def overshoot(self, rows: Priced, x: Array) -> Array:
        """The amount beyond the bounds within each element of the plan, at that element's samples."""
        lower, capacity = self.bounds(rows)
        beyond = np.maximum(np.maximum(lower - x, x - capacity), 0) * self.weights[:, None]
        element = self.plan.mesh.element_at(self.times)
        return _sum_by(element, beyond.T, len(self.plan.mesh)).T[element]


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
        "stored": claimed - nodes.initial.sum(),
        "in_transit": replay.integral(replay.flow - replay.departed).sum(),
        "leaked": replay.integral(nodes.leak * replay.stock).sum(),
        "lost_on_edges": replay.integral(replay.departed - replay.arriving).sum(),
    }
    return balance | {"imbalance": 2 * balance["supplied"] - sum(balance.values())}


def audit(network: Columns, plan: Plan) -> Audit:
    replay = _Replay(network, plan)
    nodes, edges, controls, held = (
        network.nodes,
        network.edges,
        network.controls,
        network.nodes.reservoir == 1,
    )
    moved = max(replay.integral(np.abs(rates)).max(initial=0) for rates in (replay.flow, replay.supply))
    moved = max(
        moved,
        np.abs(replay.stock - nodes.initial).max(initial=0) * held.any(),
        LEAST_MOVED_OF_STOCK * nodes.initial.max(initial=0),
    )
    if moved <= NOTHING_MOVED * plan.rate_size * network.duration:
        moved = plan.rate_size * network.duration or 1.0
    # A junction must balance at every instant; a reservoir must meet the stock claimed at each grid point.
    imbalance, missed = np.abs(replay.stock) * ~held, np.zeros_like(replay.stock)
    last = replay.grid.element_at(plan.mesh.ends[1:] - SAME_TIME / 2 * network.duration)
    drift = replay.stock_at_ends[last + 1][:, held] - plan.stock(plan.mesh.ends[1:], before=True)
    imbalance[np.ix_((last + 1) * len(_SHARES) - 1, held)] = np.abs(drift)
    missed[-1] = np.abs(np.nan_to_num(replay.stock_at_ends[-1] - nodes.final))
    pushed = replay.integral(np.abs(replay.control)).max(initial=0) or 1.0
    faults = [
        (nodes, "node {!r} is out of balance", imbalance / moved),
        (
            nodes,
            "the stock of {!r} is out of bounds",
            np.maximum(-replay.stock, replay.stock - nodes.capacity) / moved,
        ),
        (nodes, "node {!r} misses its final stock", missed / moved),
        (edges, "edge {!r} is out of bounds", replay.overshoot(edges, replay.flow) / moved),
        (
            controls,
            "the control at {!r} is out of bounds",
            replay.overshoot(controls, replay.control) / np.where(controls.is_pump, pushed, moved),
        ),
    ]
    if edges.lot.any():
        faults.append(
            (edges, "edge {!r} is not whole", np.abs(replay.flow - np.rint(replay.flow)) * edges.lot)
        )
    if edges.is_pipe.any():
        faults.append((edges, "pipe {!r} breaks its law", _pipe_faults(replay)))
    excess, place = np.zeros(len(plan.mesh)), ""
    for rows, text, sizes in faults:
        sizes = np.nan_to_num(sizes, nan=math.inf)
        if sizes.max(initial=0) > excess.max():
            moment, k = np.unravel_index(sizes.argmax(), sizes.shape)
            place = f"{text.format(rows.ids[int(k)])} at time {replay.times[moment]:g}"
        np.maximum.at(excess, plan.mesh.element_at(replay.times), sizes.max(axis=1, initial=0))
    costs = (
        replay.costs(edges, replay.flow),
        nodes.cost * replay.integral(replay.stock),
        replay.costs(controls, replay.control),
    )
    prices = np.abs(edges.at("cost", replay.times[:: len(replay.times) // 8])).max(axis=0)
    least = moved * float(prices[prices > 0].min()) if prices.any() else plan.cost_size
    energy = _energy(replay) if edges.is_pipe.any() else {}
    size = max(cost_size(np.concatenate(costs), 0.0), CANCELLED_COST_OVER_TIME * least)
    return Audit(*costs, size, excess, place, _mass(replay), energy)
