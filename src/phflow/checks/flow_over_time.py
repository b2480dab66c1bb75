"""The independent check of a flow over time: its cost, its balances, and whatever it violates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from phflow._common import Array, Id
from phflow.checks.costs import cost_size
from phflow.checks.replay import SHARES, Replayed, sum_by
from phflow.grids.plan import Plan
from phflow.network.columns import Columns
from phflow.network.ramps import ramps_of
from phflow.tolerances import CANCELLED_COST_OVER_TIME, LEAST_MOVED_OF_STOCK, NOTHING_MOVED, SAME_TIME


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


def _potentials(replay: Replayed) -> Array:
    nodes = replay.network.nodes
    potential = replay.stock / nodes.capacitance * nodes.reservoir
    if replay.plan.potential is not None:
        potential += replay.plan.potential(replay.times)
    return potential


def _pipe_faults(replay: Replayed) -> Array:
    """The impulse by which each pipe misses its law, as a share of the impulses involved."""
    edges, controls = replay.network.edges, replay.network.controls
    pumps = controls.is_pump == 1
    potential = _potentials(replay)
    pump = sum_by(controls.target[pumps], replay.control[:, pumps], len(edges))
    forces = [potential[:, edges.tail] - potential[:, edges.head], pump, -edges.friction * replay.flow]
    start = edges.inertia * edges.initial_flow
    momentum, _ = replay.accumulate(sum(forces) * edges.is_pipe, start, np.zeros(len(edges)))
    # Where nothing flows, the forces are rounding errors of the potentials and the usual flow.
    sizes = sum(np.abs(force) for force in forces) + 0.01 * np.abs(potential[:, edges.tail])
    sizes += 0.01 * replay.plan.rate_size * (edges.friction + edges.inertia / replay.grid.horizon)
    involved = (replay.integral(sizes) * edges.is_pipe + np.abs(start)).max()
    return np.abs(momentum - edges.inertia * replay.flow) / (involved or 1.0)


def _energy(replay: Replayed) -> dict[str, float]:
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


def _mass(replay: Replayed) -> dict[str, float]:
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


def _moved(replay: Replayed) -> float:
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


def _faults(replay: Replayed, moved: float) -> Iterator[tuple[Sequence[Id], str, Array, Array]]:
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
    imbalance[np.ix_((last + 1) * len(SHARES) - 1, held)] = np.abs(drift)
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
    replay = Replayed(network, plan)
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
