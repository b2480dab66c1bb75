"""The independent check of a flow over time: its cost, its balances, and whatever it violates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow.checks.costs import Costs, cost_size
from phflow.checks.ledger import Ledger, Scales, sum_by
from phflow.checks.replay import SHARES, Replayed
from phflow.discretization.ramps import ramps_of
from phflow.network.data import NetworkData
from phflow.program.solution import Solution
from phflow.tolerances import SAME_TIME

# Errors in the objective are relative to at least this share of moving all the mass on the cheapest edge.
CANCELLED_COST_OVER_TIME = 1e-3
# Mass moved counts as at least this share of the largest stock, whose own rounding shows in the balances.
LEAST_MOVED_OF_STOCK = 1e-4
# Where less than this share of the expected mass moves, nothing moves but the solver's noise.
NOTHING_MOVED = 1e-7


@dataclass(frozen=True, kw_only=True)
class TimedResiduals(Costs):
    excess: Array  # per element of the plan: the largest violation, as a share of the mass moved
    place: str
    mass: Mapping[str, float]
    energy: Mapping[str, float]

    @property
    def violation(self) -> float:
        return float(self.excess.max())


class Violations(NamedTuple):
    """One kind of violation, with a row per time and a column per id."""

    ids: Sequence[Id]
    words: str
    sizes: Array
    times: Array


def _fed(replay: Replayed) -> Array:
    """Return what each node gets from outside: its supply, its inputs and its slacks."""
    chosen = replay.ledger.is_in("input", "unmet", "unused")
    if not chosen.any():
        return replay.supply
    return replay.ledger.surplus(replay.supply, replay.flow * chosen, replay.arriving * chosen)


class _Pipes:
    """The forces on the pipes, at the sample times."""

    def __init__(self, replay: Replayed, solution: Solution) -> None:
        self.replay, network = replay, replay.ledger.source
        edges, stocks, span = network.edges, network.stocks, replay.ledger.spans["flow"]
        self.edges, self.flow, self.arriving = edges, replay.flow[:, span], replay.arriving[:, span]
        self.potential = np.zeros(replay.stock.shape)
        ends = np.append(edges.tail[edges.is_pipe], edges.head[edges.is_pipe])
        self.potential[:, np.setdiff1d(ends, stocks.row)] = solution.values["potential"](replay.times)
        self.potential[:, stocks.row] = replay.stock[:, stocks.row] / stocks.capacitance
        self.pump = sum_by(network.pumps.target, replay.flow[:, replay.ledger.is_in("pump")], len(edges))

    def faults(self) -> Array:
        """Return the impulse by which each pipe misses its law, as a share of the impulses involved."""
        replay, edges, potential = self.replay, self.edges, self.potential
        forces = [potential[:, edges.tail] - potential[:, edges.head], self.pump, -edges.friction * self.flow]
        start = edges.inertia * edges.initial_flow
        momentum, _ = replay.accumulate(sum(forces) * edges.is_pipe, start, np.zeros(len(edges)))
        # Where nothing flows, the forces are rounding errors of the potentials and the usual flow.
        sizes = sum(np.abs(force) for force in forces) + 0.01 * np.abs(potential[:, edges.tail])
        sizes += 0.01 * replay.plan.grid.rate_size * (edges.friction + edges.inertia / replay.grid.horizon)
        involved = (replay.integral(sizes) * edges.is_pipe + np.abs(start)).max()
        return np.abs(momentum - edges.inertia * self.flow) / (involved or 1.0)

    def energy(self) -> dict[str, float]:
        """Return the balance of the energy H = Σ stock²/(2·capacitance) + Σ inertia·flow²/2."""
        replay, edges, potential, stocks = self.replay, self.edges, self.potential, self.replay.network.stocks
        by_edges = potential[:, edges.head] * self.arriving - potential[:, edges.tail] * self.flow
        powers = potential * _fed(replay), by_edges[:, ~edges.is_pipe], self.pump * self.flow
        supplied = sum(replay.integral(power).sum() for power in powers)
        lost = replay.integral(edges.friction * self.flow**2).sum()
        lost += replay.integral(stocks.leak * (replay.stock * potential)[:, stocks.row]).sum()
        flows = np.vstack([edges.initial_flow, replay.plan.flow(replay.grid.ends[-1:])[:, : len(edges)]])
        held = replay.stock_at_ends[[0, -1]][:, stocks.row] ** 2 @ (1 / stocks.capacitance)
        held += flows**2 @ edges.inertia
        stored = (held[1] - held[0]) / 2
        imbalance = supplied - stored - lost
        return {"supplied": supplied, "stored": stored, "dissipated": lost, "imbalance": imbalance}


def _mass(replay: Replayed, fed: Array) -> dict[str, float]:
    stocks, carried = replay.network.stocks, replay.ledger.carried
    claimed = replay.plan.states(replay.grid.ends[-1:], before=True).sum()
    sent, departed, arrived = (
        replay.integral(x[:, carried]) for x in (replay.flow, replay.departed, replay.arriving)
    )
    balance = {
        "supplied": replay.integral(fed).sum(),
        "stored": claimed - replay.initial.sum(),
        "in_transit": (sent - departed).sum(),
        "leaked": replay.integral(replay.stock[:, stocks.row]) @ stocks.leak,
        "lost_on_edges": (departed - arrived).sum(),
    }
    return balance | {"imbalance": 2 * balance["supplied"] - sum(balance.values())}


def _moved(replay: Replayed, fed: Array) -> float:
    """Return the mass that violations are relative to."""
    network, rate_size = replay.network, replay.plan.grid.rate_size
    by_flows = replay.integral(np.abs(replay.flow))[~replay.ledger.is_in("pump")]
    moved = max(
        by_flows.max(initial=0),
        replay.integral(np.abs(fed)).max(initial=0),
        np.abs(replay.stock - replay.initial).max(initial=0) * bool(len(network.stocks)),
        LEAST_MOVED_OF_STOCK * replay.initial.max(initial=0),
    )
    if moved <= NOTHING_MOVED * rate_size * network.duration:
        return rate_size * network.duration or 1.0
    return moved


def _balance_faults(replay: Replayed, moved: Scales) -> Iterator[Violations]:
    """Yield the imbalances: of a junction at every instant, and of a reservoir at each grid point."""
    network, plan, held = replay.network, replay.plan, replay.network.stocks.row
    imbalance = np.abs(replay.stock)
    imbalance[:, held] = 0
    last = replay.grid.element_at(plan.mesh.ends[1:] - SAME_TIME / 2 * network.duration)
    drift = replay.stock_at_ends[last + 1][:, held] - plan.states(plan.mesh.ends[1:], before=True)
    imbalance[np.ix_((last + 1) * len(SHARES) - 1, held)] = np.abs(drift)
    yield Violations(
        network.nodes.ids, "node {!r} is out of balance", imbalance / moved.at_nodes, replay.times
    )


def _stock_faults(replay: Replayed, moved: Scales) -> Iterator[Violations]:
    source, stocks = replay.ledger.source, replay.network.stocks
    ids, size = replay.network.nodes.named(stocks.row), moved.at_nodes[stocks.row]
    for levels, times in ((replay.stock, replay.times), (replay.stock_at_ends, replay.grid.ends)):
        stock = levels[:, stocks.row]
        outside = np.maximum(-stock, stock - stocks.capacity) / size
        yield Violations(ids, "the stock of {!r} is out of bounds", outside, times)
        if source.commodities is not None:
            total = sum_by(stocks.node, source.commodities.size[stocks.owner] * stock, len(source.nodes))
            beyond = np.maximum(total - source.nodes.capacity, 0) / moved.of_totals
            yield Violations(source.nodes.ids, "the total stock of {!r} is above its capacity", beyond, times)
    final = np.where(stocks.starts_free, replay.initial[stocks.row], stocks.final)
    missed = np.abs(np.nan_to_num(replay.stock_at_ends[-1:, stocks.row] - final))
    yield Violations(ids, "node {!r} misses its final stock", missed / size, replay.grid.ends[-1:])


def _flow_faults(replay: Replayed, moved: Scales) -> Iterator[Violations]:
    ledger, edges, middles = replay.ledger, replay.network.edges, replay.plan.mesh.middles
    is_pump = ledger.is_in("pump")
    pumped = replay.integral(np.abs(replay.flow[:, is_pump])).max(initial=0) or 1.0
    size = np.where(is_pump, pumped, moved.on_edges)
    yield Violations(edges.ids, "edge {!r} is out of bounds", replay.overshoot() / size, middles)
    for ramp in ramps_of(replay.network):
        too_steep = replay.too_steep(ramp) / size[ramp.columns[0]]
        yield Violations([ramp.name], "{!r} changes faster than its ramp", too_steep, middles)
    if edges.lot.any():
        fractions = np.abs(replay.flow - np.rint(replay.flow)) * edges.lot
        yield Violations(edges.ids, "edge {!r} is not whole", fractions, replay.times)
    nodes = ledger.source.nodes
    if np.isfinite(nodes.throughput).any() or nodes.profiles.get("throughput"):
        beyond = np.maximum(
            ledger.passing(replay.flow, replay.arriving) - nodes.at("throughput", replay.times), 0
        )
        amounts = replay.by_element(beyond * replay.weights[:, None], replay.times)
        yield Violations(
            nodes.ids, "more passes node {!r} than its throughput", amounts / moved.of_totals, middles
        )


def check_over_time(network: NetworkData, solution: Solution) -> TimedResiduals:
    """Integrate a solution anew, and return its cost, its balances and its worst violation."""
    ledger = Ledger(network)
    replay = Replayed(ledger, plan := ledger.plan(solution))
    fed, stocks, edges = _fed(replay), network.stocks, network.edges
    moved, excess, place, energy = _moved(replay, fed), np.zeros(len(plan.mesh)), "", {}
    scales = ledger.scales(moved, replay.integral(np.abs(replay.flow)))
    faults = [find(replay, scales) for find in (_balance_faults, _stock_faults, _flow_faults)]
    if edges.is_pipe.any():
        pipes = _Pipes(replay, solution)
        faults.append(iter([Violations(edges.ids, "pipe {!r} breaks its law", pipes.faults(), replay.times)]))
        energy = pipes.energy()
    for ids, words, sizes, times in itertools.chain(*faults):
        largest = np.nan_to_num(sizes.max(axis=1, initial=0), nan=math.inf, posinf=math.inf)
        if largest.max() > excess.max():
            moment = largest.argmax()
            place = f"{words.format(ids[int(sizes[moment].argmax())])} at time {times[moment]:g}"
        np.maximum.at(excess, plan.mesh.element_at(times), largest)

    held, left = replay.integral(replay.stock[:, stocks.row]), replay.stock_at_ends[-1, stocks.row]
    costs = ledger.by_name(replay.costs()) | {"stock": stocks.cost * held - stocks.final_value * left}
    prices = np.abs(edges.at("cost", replay.times[:: max(len(replay.times) // 8, 1)])).max(axis=0)
    least = moved * float(prices[prices > 0].min()) if prices.any() else plan.grid.cost_size
    size = max(cost_size(np.concatenate(list(costs.values())), 0.0), CANCELLED_COST_OVER_TIME * least)
    return TimedResiduals(
        costs=costs, size=size, excess=excess, place=place, mass=_mass(replay, fed), energy=energy
    )
