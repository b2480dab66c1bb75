"""The time-expanded network: a static network with a copy of each node per time step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.grids.copies import STEADY, Copies
from phflow.grids.layout import Layout, Run
from phflow.grids.mesh import Mesh, distinct, mesh_for
from phflow.grids.plan import Plan
from phflow.grids.ramps import on_variables, ramp_rows, stacked
from phflow.grids.schemes import SCHEMES, Polynomials
from phflow.matrices import Triplets
from phflow.network.columns import Columns, Coupling, Edges, Nodes, Priced, Rows
from phflow.network.curves import Stretched
from phflow.network.ramps import Ramp, ramps_of
from phflow.network.records import EDGE_DEFAULTS
from phflow.network.rewrite import without_piecewise
from phflow.tolerances import WHOLE_OVERLAP

_BY_COUNT = {1: SCHEMES["midpoint"], 2: SCHEMES["legendre2"]}  # they fit a constant, or a line, to data
_MIDDLE = np.array([0.5])


def can_expand(network: Columns) -> bool:
    """A time-expanded network has no potentials, and no gain that depends on the flow."""
    return not network.edges.is_pipe.any() and not network.edges.gain_function


@dataclass(frozen=True)
class Layer:
    """The copies of some rows over the elements of a mesh: consecutive edges, step by step."""

    first: int
    rows: Array
    mesh: Mesh
    lengths: Array  # of the steps, as a column

    @property
    def places(self) -> Array:
        """Those of the copies among the edges, with a row per step."""
        shape = len(self.lengths), len(self.rows)
        return self.first + np.arange(shape[0] * shape[1]).reshape(shape)


class Expansion:
    """Edges carry the amounts of a step. Stock passes from one step to the next.

    Each element of the mesh is one step or two: see copies.py. Copy k of node v is node `k·n + v`. The
    last node stands for the outside: the initial stock and the inputs come from it, and the final stock
    returns to it. A cyclic stock passes a node of its own instead, from the last step to the first.
    """

    def __init__(self, source: Columns, mesh: Mesh, copies: Copies = STEADY, by_steps: bool = False) -> None:
        """With `by_steps`, ramps limit only the mean rates of neighbouring elements."""
        self.source, self.mesh, self.copies, self._by_steps = source, mesh, copies, by_steps
        self._lengths = self._step_lengths(mesh)
        self.copied = len(self._lengths) * len(source.nodes)
        self.cyclic = np.flatnonzero(source.nodes.starts_free)
        self.outside = self.copied + len(self.cyclic)
        self._blocks: list[tuple[Any, dict[str, Any]]] = []
        self._functions: dict[int, Any] = {}
        self._spills: list[tuple[Array, Array, Array]] = []
        self._count = 0
        transits = np.unique(source.edges.transit)
        self.edge_layers = [self._add_edges(float(transit)) for transit in transits]
        self.input_layer = self._add_inputs()
        self._add_holdover()
        self.lossless = source.edges.lossless and not source.nodes.leak.any()
        if not self.lossless:
            # Losses make the total unknown, so the outside absorbs and provides any amount.
            self._add(2, tail=self.outside, head=self.outside, gain=np.array([0.0, 2.0]))
        self.ramp_rows = [self._rows_of(ramp) for ramp in ramps_of(source)]
        self.network = Columns(
            self._nodes(),
            self._edges(),
            name=source.name,
            parts=source.parts,
            outside=self.outside,
            coupling=self._coupling(),
            spill=self._spill(),
        )

    def _step_lengths(self, mesh: Mesh) -> Array:
        return np.repeat(mesh.lengths / len(self.copies), len(self.copies))[:, None]

    def _sample(self, mesh: Mesh, rows: Rows, column: str) -> Array:
        at = self.copies.prices if column == "cost" else self.copies.flows
        return mesh.sample(rows, column, _BY_COUNT[len(self.copies)], at)

    def _nodes(self) -> Nodes:
        nodes = self.source.nodes
        supply = np.zeros(self.outside + 1)
        supply[: self.copied] = (self._sample(self.mesh, nodes, "supply") * self._lengths).ravel()
        supply[-1] = -supply.sum() if self.lossless else 0.0
        part = np.concatenate([np.tile(nodes.part, len(self._lengths)), nodes.part[self.cyclic], [0]])
        return Nodes.of(range(len(supply)), supply=supply, part=part)

    def _add(self, shape: Any, **columns: Any) -> None:
        self._blocks.append((shape, columns))
        self._count += int(np.prod(shape))

    def _edges(self) -> Edges:
        columns, blocks, self._blocks = {}, self._blocks, []
        for name, default in EDGE_DEFAULTS.items():
            parts = [np.broadcast_to(given.get(name, default), shape) for shape, given in blocks]
            if any(np.any(given.get(name, default) != default) for _, given in blocks):
                columns[name] = np.concatenate([part.ravel() for part in parts])
        payer = np.arange(self._count)
        for layer in self.edge_layers:
            paying = np.searchsorted(layer.rows, self.source.edges.payers[layer.rows])
            payer[layer.places] = layer.places[:1, paying]
        payer[self.input_layer.places] = self.input_layer.places[:1]
        return Edges.of(range(self._count), function=self._functions, payer=payer, **columns)

    def _copies_of(self, nodes: Array, steps: Array) -> Array:
        return steps[:, None] * len(self.source.nodes) + nodes

    def _add_layer(self, priced: Priced, rows: Array, mesh: Mesh, **columns: Any) -> Layer:
        length = self._step_lengths(mesh)
        layer = Layer(self._count, rows, mesh, length)
        lower, capacity, cost = (
            self._sample(mesh, priced, key)[:, rows] for key in ("lower", "capacity", "cost")
        )
        for j in np.flatnonzero(np.isin(rows, list(priced.function))).tolist():
            for k, duration in enumerate(length.ravel().tolist()):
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
            fixed_cost=priced.fixed_cost[rows] * (np.arange(len(length)) == 0)[:, None],  # paid once
            **columns,
        )
        return layer

    def _add_edges(self, transit: float) -> Layer:
        edges = self.source.edges
        rows = np.flatnonzero(edges.transit == transit)
        mesh = self.mesh.departures(transit, float(self.source.open_until[rows[0]]))
        tail = self._attach(edges.tail[rows], mesh, 0.0, np.ones(len(rows)))
        head = self._attach(edges.head[rows], mesh, transit, -edges.gain[rows])
        lot = edges.lot[rows] * self._step_lengths(mesh)
        return self._add_layer(
            edges, rows, mesh, tail=tail, head=head, gain=edges.gain[rows], part=edges.part[rows], lot=lot
        )

    def _attach(self, nodes: Array, mesh: Mesh, delay: float, entries: Array) -> Array:
        """The copies of `nodes` that the next layer meets, `delay` after its steps on `mesh`."""
        count = len(self.copies)
        middles = np.repeat(mesh.times(_MIDDLE), count) + delay
        element, within = self.mesh.element_at(middles), np.tile(np.arange(count), len(mesh))
        arrives = middles < self.mesh.horizon
        met = self._copies_of(nodes, element * count + within)
        if count > 1:
            # A step that covers only part of an element meets a mix of its two copies.
            times = mesh.times(self.copies.prices) + delay
            share = (times - self.mesh.ends[element]) / self.mesh.lengths[element]
            of_other = np.abs(share - self.copies.prices[within]) / np.ptp(self.copies.prices)
            mixed = np.flatnonzero((of_other > WHOLE_OVERLAP) & arrives)
            if len(mixed) and not self.mesh.fits(self.source.edges.transit):
                places = self._count + mixed[:, None] * len(nodes) + np.arange(len(nodes))
                other = self._copies_of(nodes, (element * count + 1 - within)[mixed])
                moved = of_other[mixed, None] * entries
                self._spills += [(other, places, moved), (met[mixed], places, -moved)]
        return np.where(arrives[:, None], met, self.outside)

    def _spill(self) -> Triplets | None:
        if not self._spills:
            return None
        entries = (
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*self._spills, strict=True)
        )
        return Triplets((self.outside + 1, self._count), *entries)

    def _add_inputs(self) -> Layer:
        inputs = self.source.controls
        head = self._copies_of(inputs.target, np.arange(len(self._lengths)))
        part = self.source.nodes.part[inputs.target]
        return self._add_layer(
            inputs, np.arange(len(inputs)), self.mesh, tail=self.outside, head=head, part=part
        )

    def _add_holdover(self) -> None:
        """One edge per reservoir and end of a step. With a leak, and exactly so for the flows of an answer:

        stock[k+1] = decay·stock[k] + kept·(net amount of step k), and the edge carries stock/kept.
        """
        nodes = self.source.nodes
        held = np.flatnonzero(nodes.reservoir)
        exponent = self.mesh.lengths[:, None] * nodes.leak[held]
        share, late = (
            np.stack(np.broadcast_arrays(exponent, *by_copy)[1:], axis=1).reshape(
                len(self._lengths), len(held)
            )
            for by_copy in zip(*self.copies.holding(exponent), strict=True)
        )
        lengths = share * self._lengths * len(self.copies)
        leaked = lengths * nodes.leak[held]
        kept = 1 / (1 + late * leaked)
        decay = 1 - leaked * kept
        ones, zeros = np.ones((1, len(held))), np.zeros((1, len(held)))
        self._held_first, self._stock_per_amount = self._count, np.vstack([ones, kept])
        cost = nodes.cost[held] * (
            np.vstack([zeros, lengths * late]) + np.vstack([lengths * (1 - late), zeros])
        )
        cost[-1] -= nodes.final_value[held]
        lower, capacity = np.zeros_like(cost), np.tile(nodes.capacity[held], (len(cost), 1))
        given, required = ~nodes.starts_free[held], ~np.isnan(nodes.final[held])
        lower[0, given] = capacity[0, given] = nodes.initial[held][given]
        lower[-1, required] = capacity[-1, required] = nodes.final[held][required]
        copies, beyond = self._copies_of(held, np.arange(len(lengths))), np.full(len(held), self.outside)
        beyond[~given] = np.arange(self.copied, self.outside)
        self._add(
            cost.shape,
            tail=np.vstack([beyond, copies]),
            head=np.vstack([copies, beyond]),
            lower=lower / self._stock_per_amount,
            capacity=capacity / self._stock_per_amount,
            cost=cost * self._stock_per_amount,
            gain=self._stock_per_amount * np.vstack([decay / kept, ones]),
            part=nodes.part[held],
        )

    def copies_with(self, ramp: Ramp) -> tuple[Layer, Array]:
        """The layer of a ramp's rate, and the places of its copies, with a column for each direction."""
        count = len(self.source.edges)
        if ramp.columns[0] >= count:
            return self.input_layer, self.input_layer.places[:, [ramp.columns[0] - count]]
        layer = next(layer for layer in self.edge_layers if ramp.columns[0] in layer.rows)
        return layer, layer.places[:, np.searchsorted(layer.rows, ramp.columns)]

    def _rows_of(self, ramp: Ramp) -> Coupling:
        (layer, places), count = self.copies_with(ramp), len(self.copies)
        compared = (
            (_MIDDLE, np.full((1, count), 1 / count))
            if self._by_steps
            else (self.copies.flows, np.eye(count))
        )
        return on_variables(
            ramp_rows(ramp, layer.mesh, *compared), places, ramp.signs / layer.lengths, self._count
        )

    def _coupling(self) -> Coupling | None:
        """A rate is an amount over a length. It must keep its ramp in a sliver as well as in any step."""
        if not self.ramp_rows:
            return None
        return replace(stacked(self.ramp_rows), largest_entry=8 / float(self._lengths.mean()))

    def _held(self, amounts: Array) -> Array:
        per_amount = self._stock_per_amount
        return (
            amounts[self._held_first : self._held_first + per_amount.size].reshape(per_amount.shape)
            * per_amount
        )

    def _rates(self, layer: Layer, amounts: Array) -> Polynomials:
        return Polynomials.of(layer.mesh.ends, self.copies.flows, amounts[layer.places] / layer.lengths)

    def _flows(self, amounts: Array) -> Polynomials:
        cuts = np.concatenate([self.mesh.ends, *(layer.mesh.ends for layer in self.edge_layers)])
        ends, shares = distinct(cuts, self.mesh.horizon), self.copies.flows
        flow = np.zeros((len(ends) - 1, len(shares), len(self.source.edges)))
        for layer in (layer for layer in self.edge_layers if len(layer.mesh)):
            rates, active = (
                self._rates(layer, amounts),
                np.sum(Mesh(ends).times(_MIDDLE) < layer.mesh.horizon),
            )
            rates = rates if active == len(layer.mesh) else rates.on(ends[: active + 1], shares)
            flow[:active, :, layer.rows] = rates.values
        return Polynomials(ends, shares, flow)

    @property
    def _share_of_an_end(self) -> float:
        """In the mean stock of an element with two copies. The stock between them has the rest."""
        return (1 - float(np.ravel(self.copies.holding(np.zeros(1))[0].late)[0])) / 2

    def _stocks(self, amounts: Array) -> Polynomials:
        stock, count = self._held(amounts), len(self.copies)
        values = [stock[:-1:count], stock[count::count]]
        if count > 1:  # the parabola with the same mean as the copies hold
            ends = values[0] + values[1]
            mean = self._share_of_an_end * ends + (1 - 2 * self._share_of_an_end) * stock[1::2]
            values.insert(1, (6 * mean - ends) / 4)
        return Polynomials(self.mesh.ends, np.linspace(0, 1, count + 1), np.stack(values, axis=1))

    def _ramp_charges(self, duals: Array) -> tuple[Polynomials, ...]:
        if self.network.coupling is None or not len(duals):
            return ()
        charges = -self.network.coupling.matrix.transposed_times(duals)
        return tuple(
            Polynomials.of(layer.mesh.ends, self.copies.prices, charges[places[:, :1]])
            for layer, places in map(self.copies_with, ramps_of(self.source))
        )

    def plan(self, amounts: Array, duals: Array) -> Plan:
        """A static solution, read as rates over time. `duals` are the prices, then any of the ramps."""
        prices = (duals[: self.copied] - duals[self.outside]).reshape(len(self._lengths), -1)
        return Plan(
            self.mesh,
            self._flows(amounts),
            self._stocks(amounts),
            self._rates(self.input_layer, amounts),
            Polynomials.of(self.mesh.ends, self.copies.prices, prices),
            by_steps=self._by_steps,
            ramp_charges=self._ramp_charges(duals[self.outside + 1 :]),
        )

    def costs(self, costs: Array) -> tuple[Array, Array, Array]:
        """The costs of the copies, added up by edge, by node and by input."""
        by_edge, by_node = np.zeros(len(self.source.edges)), np.zeros(len(self.source.nodes))
        for layer in self.edge_layers:
            by_edge[layer.rows] = costs[layer.places].sum(axis=0)
        by_node[self.source.nodes.reservoir == 1] = (self._held(costs) / self._stock_per_amount).sum(axis=0)
        return by_edge, by_node, costs[self.input_layer.places].sum(axis=0)

    def amounts(self, plan: Plan) -> Array:
        """The amounts that a plan, on this mesh or another, suggests for the edges."""
        amounts, shares = np.zeros(self._count), self.copies.flows
        for layer in (*self.edge_layers, self.input_layer):
            rates = (plan.control if layer is self.input_layer else plan.flow).on(layer.mesh.ends, shares)
            amounts[layer.places] = rates.values[:, :, layer.rows].reshape(layer.places.shape) * layer.lengths
        ends, count = self.mesh.ends, len(self.copies)
        stock = np.empty(self._stock_per_amount.shape)
        stock[::count] = plan.stock(ends)
        if count > 1:
            of_ends = self._share_of_an_end
            stock[1::2] = plan.stock.on(ends, np.linspace(0, 1, 3)).means() - of_ends * (
                stock[:-1:2] + stock[2::2]
            )
            stock[1::2] /= 1 - 2 * of_ends
        amounts[self._held_first : self._held_first + stock.size] = (stock / self._stock_per_amount).ravel()
        return amounts

    def usual_amounts(self, amounts: Array) -> Array:
        """For each edge: what the usual rate amounts to in its step or, for a stock, the largest one."""
        layers, usual = (*self.edge_layers, self.input_layer), np.zeros(self._count)
        moved = max(np.abs(amounts[layer.places]).sum(axis=0).max(initial=0) for layer in layers)
        for layer in layers:
            usual[layer.places] = moved * layer.lengths / self.mesh.horizon
        usual[self._held_first :] = np.abs(amounts[self._held_first :]).max(initial=0) or moved
        return usual

    @property
    def times(self) -> Array:
        """Of the nodes, and then of the ramps' rows. The outside, whose balance limits nothing, has NaN."""
        ends = np.cumsum(self._lengths)
        of_nodes = np.append(np.full(self.outside, ends[-1]), np.nan)
        of_nodes[: self.copied] = np.repeat(ends, len(self.source.nodes))
        if self.network.coupling is None:
            return of_nodes
        entries, edges = self.network.coupling.matrix, self.network.edges
        of_rows = np.zeros(entries.shape[0])
        np.fmax.at(of_rows, entries.row, np.fmin(of_nodes[edges.tail], of_nodes[edges.head])[entries.column])
        return np.append(of_nodes, of_rows)

    @property
    def layout(self) -> Layout:
        ends, once = np.cumsum(self._lengths), np.zeros(1)
        columns = [
            Run(np.cumsum(each.lengths), len(each.rows)) for each in (*self.edge_layers, self.input_layer)
        ]
        columns += [
            Run(np.append(0, ends), self._stock_per_amount.shape[1]),
            Run(once, 2 * (not self.lossless)),
        ]
        rows = [Run(ends, len(self.source.nodes)), Run(once, len(self.cyclic) + 1)]
        for ramp, coupling in zip(ramps_of(self.source), self.ramp_rows, strict=True):
            steps = np.cumsum(self.copies_with(ramp)[0].lengths)
            rows.append(Run(steps[len(steps) - len(coupling.lower) :], 1))
        return Layout(self.copies, columns, rows)


def expand(network: Columns, step: float) -> Expansion:
    return Expansion(without_piecewise(network), mesh_for(network, step), by_steps=True)
