"""The time-expanded network: a static network with a copy of each node per time step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, number_text
from phflow.grids.mesh import Mesh, distinct, mesh_for
from phflow.grids.plan import Plan
from phflow.grids.schemes import SCHEMES, Polynomials
from phflow.network.columns import Columns, Edges, Nodes, Priced
from phflow.network.curves import Stretched
from phflow.network.network import Network
from phflow.network.records import EDGE_DEFAULTS
from phflow.network.rewrite import without_piecewise
from phflow.tolerances import LEAK_BY_SERIES, TINY

_AVERAGE = SCHEMES["midpoint"]


def can_expand(network: Columns) -> bool:
    """A time-expanded network has no potentials, and no gain that depends on the flow."""
    return not network.edges.is_pipe.any() and not network.edges.gain_function


@dataclass(frozen=True)
class _Layer:
    """The copies of some rows over some time steps: consecutive edges, step by step."""

    first: int
    rows: Array
    steps: Mesh

    @property
    def copies(self) -> Array:
        """Their places among the edges, with a row per step."""
        shape = len(self.steps), len(self.rows)
        return self.first + np.arange(shape[0] * shape[1]).reshape(shape)

    def rates(self, amounts: Array) -> Array:
        return amounts[self.copies] / self.steps.lengths[:, None]


class Expansion:
    """Edges carry the amounts of a step, at averaged data. Stock passes from one copy to the next.

    Copy k of node v is node `k·n + v`. One more node, the last, stands for the outside: the initial
    stock and the inputs come from it, and the final stock returns to it.
    """

    def __init__(self, source: Columns, mesh: Mesh) -> None:
        self.source, self.mesh = source, mesh
        self.outside = len(mesh) * len(source.nodes)
        self._columns: dict[str, list[Array]] = {name: [] for name in EDGE_DEFAULTS}
        self._functions: dict[int, Any] = {}
        self._count = 0
        self._charged: list[_Layer] = []
        transits = np.unique(source.edges.transit)
        self._edge_layers = [self._add_edges(float(transit)) for transit in transits]
        self._input_layer = self._add_inputs()
        self._add_holdover()
        supply = (mesh.sample(source.nodes, "supply", _AVERAGE) * mesh.lengths[:, None]).ravel()
        self.lossless = source.edges.lossless and not source.nodes.leak.any()
        if not self.lossless:
            # Losses make the total unknown, so the outside absorbs and provides any amount.
            self._add(2, tail=self.outside, head=self.outside, gain=np.array([0.0, 2.0]))
        nodes = Nodes.of(
            range(self.outside + 1),
            supply=np.append(supply, -supply.sum() if self.lossless else 0.0),
            part=np.append(np.tile(source.nodes.part, len(mesh)), 0),
        )
        columns = {name: np.concatenate(parts) for name, parts in self._columns.items()}
        payer = np.arange(self._count)
        for layer in self._charged:
            payer[layer.copies] = layer.copies[:1]
        edges = Edges.of(range(self._count), function=self._functions, payer=payer, **columns)
        self.network = Columns(nodes, edges, name=source.name, parts=source.parts, outside=self.outside)

    def _add(self, shape: Any, **columns: Any) -> None:
        for name, parts in self._columns.items():
            parts.append(np.broadcast_to(columns.get(name, EDGE_DEFAULTS[name]), shape).ravel())
        self._count += int(np.prod(shape))

    def _copies(self, nodes: Array, steps: Array) -> Array:
        return steps[:, None] * len(self.source.nodes) + nodes

    def _add_layer(self, priced: Priced, rows: Array, steps: Mesh, **columns: Any) -> _Layer:
        layer, length = _Layer(self._count, rows, steps), steps.lengths[:, None]
        lower, capacity, cost = (
            steps.sample(priced, key, _AVERAGE)[:, rows] for key in ("lower", "capacity", "cost")
        )
        for j in np.flatnonzero(np.isin(rows, list(priced.function))).tolist():
            for k, duration in enumerate(steps.lengths.tolist()):
                self._functions[layer.first + k * len(rows) + j] = Stretched(
                    priced.function[rows[j]], duration
                )
        self._add(
            cost.shape,
            lower=lower * length,
            capacity=np.maximum(capacity, lower) * length,
            cost=cost,
            coefficient=priced.coefficient[rows] * length ** (1 - priced.power[rows]),
            power=priced.power[rows],
            fixed_cost=priced.fixed_cost[rows] * (np.arange(len(steps)) == 0)[:, None],  # paid once
            **columns,
        )
        self._charged += [layer] if priced.fixed_cost.any() else []
        return layer

    def _add_edges(self, transit: float) -> _Layer:
        edges, steps = self.source.edges, self.mesh.departures(transit)
        rows, middles = np.flatnonzero(edges.transit == transit), steps.times(_AVERAGE.points)
        tail = self._copies(edges.tail[rows], self.mesh.element_at(middles))
        head = self._copies(edges.head[rows], self.mesh.element_at(middles + transit))
        lot = edges.lot[rows] * steps.lengths[:, None]
        return self._add_layer(
            edges, rows, steps, tail=tail, head=head, gain=edges.gain[rows], part=edges.part[rows], lot=lot
        )

    def _add_inputs(self) -> _Layer:
        inputs = self.source.controls
        head = self._copies(inputs.target, np.arange(len(self.mesh)))
        part = self.source.nodes.part[inputs.target]
        return self._add_layer(
            inputs, np.arange(len(inputs)), self.mesh, tail=self.outside, head=head, part=part
        )

    def _add_holdover(self) -> None:
        """One edge per reservoir and element end. Leaks are integrated exactly for steady rates:

        stock[k+1] = decay·stock[k] + kept·(net amount of step k), and the edge carries stock/kept.
        """
        nodes, lengths = self.source.nodes, self.mesh.lengths[:, None]
        held = np.flatnonzero(nodes.reservoir)
        exponent = np.maximum(lengths * nodes.leak[held], TINY)
        decay, kept = np.exp(-exponent), -np.expm1(-exponent) / exponent
        # The share of a step's mean stock that the stock at its end stands for.
        late = np.where(exponent < LEAK_BY_SERIES, 0.5 + exponent / 12, (1 / kept - 1) / exponent)
        ones, zeros = np.ones((1, len(held))), np.zeros((1, len(held)))
        self._held_first, self._stock_per_amount = self._count, np.vstack([ones, kept])
        time_held = np.vstack([zeros, lengths * late]) + np.vstack([lengths * (1 - late), zeros])
        lower, capacity = np.zeros_like(time_held), np.tile(nodes.capacity[held], (len(time_held), 1))
        lower[0] = capacity[0] = nodes.initial[held]
        required = ~np.isnan(nodes.final[held])
        lower[-1, required] = capacity[-1, required] = nodes.final[held][required]
        copies, outside = self._copies(held, np.arange(len(lengths))), np.full((1, len(held)), self.outside)
        self._add(
            time_held.shape,
            tail=np.vstack([outside, copies]),
            head=np.vstack([copies, outside]),
            lower=lower / self._stock_per_amount,
            capacity=capacity / self._stock_per_amount,
            cost=nodes.cost[held] * time_held * self._stock_per_amount,
            gain=self._stock_per_amount * np.vstack([decay / kept, ones]),
            part=nodes.part[held],
        )

    def _held(self, amounts: Array) -> Array:
        per_amount = self._stock_per_amount
        return (
            amounts[self._held_first : self._held_first + per_amount.size].reshape(per_amount.shape)
            * per_amount
        )

    def plan(self, amounts: Array, prices: Array) -> Plan:
        """A static solution, read as rates over time."""
        mesh, middle = self.mesh, _AVERAGE.points
        cuts = np.concatenate([mesh.ends, *(layer.steps.ends for layer in self._edge_layers)])
        common = Mesh(distinct(cuts, mesh.horizon))
        times, flow = common.times(middle), np.zeros((len(common), len(self.source.edges)))
        for layer in self._edge_layers:
            active = np.flatnonzero(times < layer.steps.horizon)
            flow[np.ix_(active, layer.rows)] = layer.rates(amounts)[layer.steps.element_at(times[active])]
        stock = self._held(amounts)
        prices = (prices[:-1] - prices[-1]).reshape(len(mesh), -1)
        return Plan(
            mesh,
            Polynomials.of(common.ends, middle, flow),
            Polynomials(mesh.ends, np.array([0.0, 1.0]), np.stack([stock[:-1], stock[1:]], axis=1)),
            Polynomials.of(mesh.ends, middle, self._input_layer.rates(amounts)),
            Polynomials.of(mesh.ends, middle, prices),
        )

    def costs(self, costs: Array) -> tuple[Array, Array, Array]:
        """The costs of the copies, added up by edge, by node and by input."""
        source, by_edge, by_node = (
            self.source,
            np.zeros(len(self.source.edges)),
            np.zeros(len(self.source.nodes)),
        )
        for layer in self._edge_layers:
            by_edge[layer.rows] = costs[layer.copies].sum(axis=0)
        by_node[source.nodes.reservoir == 1] = (self._held(costs) / self._stock_per_amount).sum(axis=0)
        return by_edge, by_node, costs[self._input_layer.copies].sum(axis=0)

    def amounts(self, plan: Plan) -> Array:
        """The amounts that a plan on another mesh suggests for the edges that carry flow."""
        amounts = np.zeros(self._count)
        for layer in (*self._edge_layers, self._input_layer):
            rates = plan.control if layer is self._input_layer else plan.flow
            block = rates(layer.steps.times(_AVERAGE.points))[:, layer.rows] * layer.steps.lengths[:, None]
            amounts[layer.first : layer.first + block.size] = block.ravel()
        return amounts

    def labelled(self) -> Columns:
        """The static network with ids such as "a@0.5" and "a->b@0.5", by the start of their step."""

        def stamped(names: list[Any], times: Array) -> list[Id]:
            return [f"{name}@{number_text(time, 12)}" for time in times.tolist() for name in names]

        source, starts = self.source, self.mesh.ends[:-1]
        edge_ids = []
        for layer in self._edge_layers:
            edge_ids += stamped(source.edges.named(layer.rows), layer.steps.ends[:-1])
        edge_ids += stamped([f"{node} (input)" for node in source.controls.ids], starts)
        held = source.nodes.named(np.flatnonzero(source.nodes.reservoir))
        edge_ids += stamped([f"{node} (stock)" for node in held], self.mesh.ends)
        edge_ids += [] if self.lossless else ["outside (absorbs)", "outside (provides)"]
        count = len(source.nodes)
        nodes = replace(
            self.network.nodes,
            ids=[*stamped(list(source.nodes.ids), starts), "outside"],
            x=np.append(np.repeat(starts, count), self.mesh.horizon / 2) / self.mesh.horizon * len(starts),
            y=np.append(np.tile(-np.arange(count), len(starts)), 1.0),
        )
        return replace(self.network, nodes=nodes, edges=replace(self.network.edges, ids=edge_ids))


def expand(network: Columns, step: float) -> Expansion:
    return Expansion(without_piecewise(network), mesh_for(network, step))


def as_network(static: Columns) -> Network:
    """A labelled expansion, as a Network that a user can solve, edit and save."""
    expanded = Network(static.name)
    store = expanded._edited().store
    nodes = {name: getattr(static.nodes, name) for name in ("supply", "x", "y")}
    edges = {name: getattr(static.edges, name) for name in EDGE_DEFAULTS if name != "part"}
    store.fill(static.nodes.ids, nodes, edges)
    store.edges.objects["function"] = dict(static.edges.function)
    for k, edge in enumerate(static.edges.ids):
        store.claim_edge_id(k, edge)
    return expanded
