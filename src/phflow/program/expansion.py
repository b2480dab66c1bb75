"""The time-expanded network: a static program with a copy of each variable and equation per time step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh, distinct
from phflow.discretization.ramps import Ramp, on_variables, ramp_rows, ramps_of, stacked
from phflow.discretization.schemes import SCHEMES, Polynomials
from phflow.discretization.time_schemes import STEADY, TimeScheme
from phflow.matrices import Triplets
from phflow.network.curves import Stretched
from phflow.network.data import Coupling, NetworkData
from phflow.network.records import EDGE_DEFAULTS
from phflow.network.rows import Edges, Nodes, Rows
from phflow.program.matrices import Matrices, Places, require_room_for, with_root_balanced, with_root_loops
from phflow.program.solution import Answer, Grid
from phflow.tolerances import WHOLE_OVERLAP

_BY_COUNT = {1: SCHEMES["midpoint"], 2: SCHEMES["legendre2"]}  # they fit a constant, or a line, to data


def can_expand(network: NetworkData) -> bool:
    """Return whether the network has a time expansion: it has no pipe and no flow-dependent gain."""
    return not network.edges.is_pipe.any() and not network.edges.gain_function


@dataclass(frozen=True)
class Layer:
    """The time copies of the variables, or equations, that share a transit time. They lie step by step."""

    first: int
    rows: Array
    mesh: Mesh
    lengths: Array  # of the steps, as a column

    @property
    def places(self) -> Array:
        """The indices of the copies among the static edges or nodes, with a row per step."""
        shape = len(self.lengths), len(self.rows)
        return self.first + np.arange(shape[0] * shape[1]).reshape(shape)


class Expansion:
    """Turn a program over time into a static one, `network`, whose variables are the amounts of a step.

    Each element of the mesh is one step or two: see time_schemes.py. A stock becomes an edge from each step
    to the next. The initial stock comes from the root, and the final one returns to it; a cyclic stock
    passes a node of its own instead.
    """

    def __init__(
        self, source: Matrices, mesh: Mesh, copies: TimeScheme = STEADY, by_steps: bool = False
    ) -> None:
        """Expand `source` on `mesh`. With `by_steps`, a ramp limits only the elements' mean rates."""
        assert source.row_transit is not None
        require_room_for(source, len(mesh) * len(copies))
        self.source, self.mesh, self.copies, self._by_steps = source, mesh, copies, by_steps
        self._lengths = self._step_lengths(mesh)
        self.row_layers, self.layers = self._layers(source.row_transit), self._layers(source.edges.transit)
        self.copied = sum(layer.places.size for layer in self.row_layers)
        self._held_first = sum(layer.places.size for layer in self.layers)
        self.cyclic = np.flatnonzero(source.stocks.starts_free)
        self.root = self.copied + len(self.cyclic)
        self.lossless = source.edges.lossless and source.extra is None and not source.stocks.leak.any()
        self._entries: list[tuple[Array, Array, Array]] = []  # beyond the two of each edge
        edges = self._edges([*map(self._copied_variables, self.layers), self._holdover()])
        self._count = len(edges)
        self.ramp_rows = [self._rows_of(ramp) for ramp in ramps_of(source)]
        width = self._held_first + self._stock_per_amount.size
        form = Matrices(
            self._nodes(),
            edges,
            name=source.name,
            parts=source.parts,
            root=self.root,
            source=source.source,
            variables={"flow": Places(range(width), np.arange(width))},
            equations={},
            extra=self._extra(),
            side=self._side_rows(),
        )
        self.network = with_root_balanced(form)

    def _step_lengths(self, mesh: Mesh) -> Array:
        return np.repeat(mesh.lengths / len(self.copies), len(self.copies))[:, None]

    def _layers(self, transits: Array) -> list[Layer]:
        """Group rows by transit time. Each group is copied over the times at which it may be entered."""
        layers, first = [], 0
        for transit in np.union1d(transits, [0.0]).tolist():
            mesh = self.mesh.departures(transit, float(self.source.last_entry(transit)))
            layers.append(Layer(first, np.flatnonzero(transits == transit), mesh, self._step_lengths(mesh)))
            first += layers[-1].places.size
        return layers

    def _sample(self, layer: Layer, rows: Rows, column: str) -> Array:
        at = self.copies.prices if column == "cost" else self.copies.flows
        return layer.mesh.sample(rows, column, _BY_COUNT[len(self.copies)], at)[:, layer.rows]

    def _nodes(self) -> Nodes:
        nodes, layers = self.source.nodes, self.row_layers
        supplies = [(self._sample(layer, nodes, "supply") * layer.lengths).ravel() for layer in layers]
        parts = [np.tile(nodes.part[layer.rows], len(layer.lengths)) for layer in layers]
        part = np.concatenate([*parts, nodes.part[self.source.stocks.row[self.cyclic]], [0]])
        return Nodes.of(
            range(len(part)), supply=np.concatenate([*supplies, np.zeros(len(self.cyclic) + 1)]), part=part
        )

    def _edges(self, blocks: list[dict[str, Any]]) -> Edges:
        """Join blocks of edge data into one table. Each block maps keys to arrays with a row per step."""
        source, columns = self.source.edges, {}
        for name, default in EDGE_DEFAULTS.items():
            if any(np.any(given.get(name, default) != default) for given in blocks):
                parts = (np.broadcast_to(given.get(name, default), given["cost"].shape) for given in blocks)
                columns[name] = np.concatenate([part.ravel() for part in parts])
        payer, functions = np.arange(sum(given["cost"].size for given in blocks)), {}
        for layer in self.layers:
            places, durations = layer.places, layer.lengths.ravel().tolist()
            payer[places] = places[:1, np.searchsorted(layer.rows, source.payers[layer.rows])]
            for j in np.flatnonzero(np.isin(layer.rows, list(source.function))).tolist():
                for place, duration in zip(places[:, j].tolist(), durations, strict=True):
                    functions[place] = Stretched(source.function[layer.rows[j]], duration)
        edges = Edges.of(range(len(payer)), function=functions, payer=payer, **columns)
        return edges if self.lossless else with_root_loops(edges, self.root)

    def _copied_variables(self, layer: Layer) -> dict[str, Any]:
        """Return the edge data of a layer's copies. A bound on a rate becomes one on a step's amount."""
        edges, rows, length, extra = self.source.edges, layer.rows, layer.lengths, self.source.extra
        lower, capacity, cost = (self._sample(layer, edges, key) for key in ("lower", "capacity", "cost"))
        if extra is not None:
            own = extra.only(np.isin(extra.column, rows))
            places = layer.places[:, np.searchsorted(rows, own.column)]
            met = self._copies_met(layer, own.row, places, own.value)
            self._entries.append((met, places, np.broadcast_to(own.value, met.shape)))
        transit = float(edges.transit[rows[0]]) if len(rows) else 0.0
        return {
            "tail": self._copies_met(layer, edges.tail[rows], layer.places, np.ones(len(rows))),
            "head": self._copies_met(layer, edges.head[rows], layer.places, -edges.gain[rows], transit),
            "lower": lower * length,
            "capacity": np.maximum(capacity, lower) * length,
            "cost": cost,
            "coefficient": edges.coefficient[rows] * length ** (1 - edges.power[rows]),
            "fixed_cost": edges.fixed_cost[rows] * (np.arange(len(length)) == 0)[:, None],  # paid once
            "lot": edges.lot[rows] * length,
            **{key: getattr(edges, key)[rows] for key in ("power", "gain", "part")},
        }

    def _copies_met(
        self, layer: Layer, rows: Array, places: Array, entries: Array, delay: float = 0.0
    ) -> Array:
        """Return the copies of these equations that the steps of a layer meet, `delay` later.

        `places` are the copies of the variables that have the `entries` in these rows.
        """
        count, met = len(self.copies), np.full((len(layer.lengths), len(rows)), self.root)
        middles = np.repeat(layer.mesh.middles, count) + delay
        within = np.tile(np.arange(count), len(layer.mesh))
        for target in (target for target in self.row_layers if len(target.mesh)):
            own, mesh = np.flatnonzero(np.isin(rows, target.rows)), target.mesh
            element, arrives = mesh.element_at(middles), middles < mesh.horizon
            first = target.first + np.searchsorted(target.rows, rows[own])
            copies = first + (element * count + within)[:, None] * len(target.rows)
            met[:, own] = np.where(arrives[:, None], copies, self.root)
            if count > 1 and not self.mesh.fits(self.source.edges.transit):
                # A step that covers only part of an element meets a mix of its two copies.
                arrival = layer.mesh.times(self.copies.prices) + delay
                share = (arrival - mesh.ends[element]) / mesh.lengths[element]
                of_other = np.abs(share - self.copies.prices[within]) / np.ptp(self.copies.prices)
                mixed = np.flatnonzero((of_other > WHOLE_OVERLAP) & arrives)
                other = first + (element * count + 1 - within)[mixed, None] * len(target.rows)
                moved, columns = of_other[mixed, None] * entries[own], places[mixed][:, own]
                self._entries += [(other, columns, moved), (copies[mixed], columns, -moved)]
        return met

    def _extra(self) -> Triplets | None:
        if not any(rows.size for rows, _, _ in self._entries):
            return None
        entries = (np.concatenate([x.ravel() for x in parts]) for parts in zip(*self._entries, strict=True))
        self._entries = []
        return Triplets((self.root + 1, self._count), *entries)

    def _holdover(self) -> dict[str, Any]:
        """Return the holdover edges, which carry each stock from one step to the next. With a leak,

        stock[k+1] = decay·stock[k] + kept·(net amount of step k),   and the edge carries stock/kept.
        """
        stocks, balances = self.source.stocks, self.row_layers[0]
        exponent, shape = self.mesh.lengths[:, None] * stocks.leak, (len(self._lengths), len(stocks))
        share, late = (
            np.stack(np.broadcast_arrays(exponent, *by_copy)[1:], axis=1).reshape(shape)
            for by_copy in zip(*self.copies.holding(exponent), strict=True)
        )
        lengths = share * self._lengths * len(self.copies)
        leaked = lengths * stocks.leak
        kept = 1 / (1 + late * leaked)
        decay = 1 - leaked * kept
        ones, zeros = np.ones((1, len(stocks))), np.zeros((1, len(stocks)))
        self._stock_per_amount = np.vstack([ones, kept])

        cost = stocks.cost * (np.vstack([zeros, lengths * late]) + np.vstack([lengths * (1 - late), zeros]))
        cost[-1] -= stocks.final_value
        lower, capacity = np.zeros_like(cost), np.zeros_like(cost) + stocks.capacity
        given, required = ~stocks.starts_free, ~np.isnan(stocks.final)
        lower[0, given] = capacity[0, given] = stocks.initial[given]
        lower[-1, required] = capacity[-1, required] = stocks.final[required]
        copies = balances.places[:, np.searchsorted(balances.rows, stocks.row)]
        beyond = np.full(len(stocks), self.root)
        beyond[~given] = np.arange(self.copied, self.root)
        return {
            "tail": np.vstack([beyond, copies]),
            "head": np.vstack([copies, beyond]),
            "lower": lower / self._stock_per_amount,
            "capacity": capacity / self._stock_per_amount,
            "cost": cost * self._stock_per_amount,
            "gain": self._stock_per_amount * np.vstack([decay / kept, ones]),
            "part": self.source.nodes.part[stocks.row],
        }

    @property
    def stock_places(self) -> Array:
        """The edges that hold the stocks, with a row for each end of a step."""
        return self._held_first + np.arange(self._stock_per_amount.size).reshape(self._stock_per_amount.shape)

    def copies_with(self, ramp: Ramp) -> tuple[Layer, Array]:
        """Return the layer of a ramp's rate, and the places of its copies: a column for each direction."""
        layer = next(layer for layer in self.layers if ramp.columns[0] in layer.rows)
        return layer, layer.places[:, np.searchsorted(layer.rows, ramp.columns)]

    def _rows_of(self, ramp: Ramp) -> Coupling:
        (layer, places), count = self.copies_with(ramp), len(self.copies)
        if self._by_steps:
            rows = ramp_rows(ramp, layer.mesh, np.array([0.5]), np.full((1, count), 1 / count))
        else:
            rows = ramp_rows(ramp, layer.mesh, self.copies.flows, np.eye(count))
        return on_variables(rows, places, ramp.signs / layer.lengths, self._count)

    def _side_rows(self) -> Coupling | None:
        """Return the rows of the ramps, followed by the limits on the stocks at each end of a step."""
        parts, limits = list(self.ramp_rows), self.source.state_limits
        if limits is not None:
            entries, ends = limits.matrix, len(self._stock_per_amount)
            rows = np.arange(ends)[:, None] * entries.shape[0] + entries.row
            columns = self.stock_places[:, entries.column]
            values = entries.value * self._stock_per_amount[:, entries.column]
            matrix = Triplets(
                (ends * entries.shape[0], self._count), rows.ravel(), columns.ravel(), values.ravel()
            )
            parts.append(Coupling(matrix, np.tile(limits.lower, ends), np.tile(limits.upper, ends)))
        # A rate is an amount over a length. It must keep its ramp in a very short step too.
        return replace(stacked(parts), largest_entry=8 / float(self._lengths.mean())) if parts else None

    @property
    def _share_of_an_end(self) -> float:
        """The weight of the stock at either end in the mean stock of an element with two steps."""
        return (1 - float(np.ravel(self.copies.holding(np.zeros(1))[0].late)[0])) / 2

    def _stocks(self, amounts: Array) -> Polynomials:
        stock, count = amounts[self.stock_places] * self._stock_per_amount, len(self.copies)
        values = [stock[:-1:count], stock[count::count]]
        if count > 1:  # the parabola with the same mean as the copies hold
            ends = values[0] + values[1]
            mean = self._share_of_an_end * ends + (1 - 2 * self._share_of_an_end) * stock[1::2]
            values.insert(1, (6 * mean - ends) / 4)
        return Polynomials(self.mesh.ends, np.linspace(0, 1, count + 1), np.stack(values, axis=1))

    def _curves(
        self, layers: list[Layer], values: list[Array], ends: Array, shares: Array, width: int
    ) -> Polynomials:
        """Join the layers' values as polynomials on one grid. They are 0 after a layer's last step."""
        found = np.zeros((len(ends) - 1, len(shares), width))
        for layer, own in zip(layers, values, strict=True):
            if len(layer.mesh):
                curves = Polynomials.of(layer.mesh.ends, shares, own)
                active = np.sum(Mesh(ends).middles < layer.mesh.horizon)
                curves = curves if active == len(layer.mesh) else curves.on(ends[: active + 1], shares)
                found[:active, :, layer.rows] = curves.values
        return Polynomials(ends, shares, found)

    def _ramp_charges(self, duals: Array) -> tuple[Polynomials, ...]:
        """Return what the duals of each ramp's constraints add to the cost of its rate."""
        if self.network.side is None or not len(duals):
            return ()
        charges = -self.network.side.matrix.transposed_times(duals)
        return tuple(
            Polynomials.of(layer.mesh.ends, self.copies.prices, charges[places[:, :1]])
            for layer, places in map(self.copies_with, ramps_of(self.source))
        )

    def plan(self, amounts: Array, duals: Array) -> Answer:
        """Read a static solution as rates over time. `duals` are the prices, then those of any side rows."""
        source, copies, mesh = self.source, self.copies, self.mesh
        ends = distinct(np.concatenate([layer.mesh.ends for layer in self.layers]), mesh.horizon)
        rates = [amounts[layer.places] / layer.lengths for layer in self.layers]
        prices = [duals[layer.places] - duals[self.root] for layer in self.row_layers]
        return Answer(
            self._curves(self.layers, rates, ends, copies.flows, len(source.edges)),
            self._curves(self.row_layers, prices, mesh.ends, copies.prices, len(source.nodes)),
            states=self._stocks(amounts),
            grid=Grid(mesh, by_steps=self._by_steps, ramp_charges=self._ramp_charges(duals[self.root + 1 :])),
        )

    def costs(self, costs: Array) -> dict[str, Array]:
        """Add up the costs of the copies, by the blocks of the program over time."""
        by_variable = np.zeros(len(self.source.edges))
        for layer in self.layers:
            by_variable[layer.rows] = costs[layer.places].sum(axis=0)
        by_name = {name: by_variable[block.places] for name, block in self.source.variables.items()}
        return by_name | {"stock": costs[self.stock_places].sum(axis=0)}

    def amounts(self, plan: Answer) -> Array:
        """Return the amounts that a plan, on this mesh or another, suggests for the edges."""
        amounts, shares = np.zeros(self._count), self.copies.flows
        for layer in self.layers:
            rates = plan.flow.on(layer.mesh.ends, shares)
            amounts[layer.places] = rates.values[:, :, layer.rows].reshape(layer.places.shape) * layer.lengths
        ends, count = self.mesh.ends, len(self.copies)
        stock = np.empty(self._stock_per_amount.shape)
        stock[::count] = plan.states(ends)
        if count > 1:
            of_ends = self._share_of_an_end
            mean = plan.states.on(ends, np.linspace(0, 1, 3)).means()
            stock[1::2] = (mean - of_ends * (stock[:-1:2] + stock[2::2])) / (1 - 2 * of_ends)
        amounts[self.stock_places] = stock / self._stock_per_amount
        return amounts

    def usual_amounts(self, amounts: Array) -> Array:
        """Return a typical size for each edge's amount, for scaling: the largest mean rate times its step."""
        usual = np.zeros(self._count)
        moved = max(np.abs(amounts[layer.places]).sum(axis=0).max(initial=0) for layer in self.layers)
        for layer in self.layers:
            usual[layer.places] = moved * layer.lengths / self.mesh.horizon
        usual[self._held_first :] = np.abs(amounts[self._held_first :]).max(initial=0) or moved
        return usual

    @property
    def times(self) -> Array:
        """The time of each equation, and then of each side constraint. The root has NaN."""
        of_nodes = np.append(np.full(self.root, self.mesh.horizon), np.nan)
        for layer in self.row_layers:
            of_nodes[layer.places] = np.cumsum(layer.lengths)[:, None]
        if self.network.side is None:
            return of_nodes
        entries, edges = self.network.side.matrix, self.network.edges
        of_rows = np.zeros(entries.shape[0])
        np.fmax.at(of_rows, entries.row, np.fmin(of_nodes[edges.tail], of_nodes[edges.head])[entries.column])
        return np.append(of_nodes, of_rows)

    @property
    def layout(self) -> TimeLayout:
        """The times of all columns and rows, by which a simplex basis is carried to another grid."""
        ends, once, limits = np.append(0, np.cumsum(self._lengths)), np.zeros(1), self.source.state_limits
        columns = [Run(np.cumsum(layer.lengths), len(layer.rows)) for layer in self.layers]
        rows = [Run(np.cumsum(layer.lengths), len(layer.rows)) for layer in self.row_layers]
        columns += [Run(ends, len(self.source.stocks)), Run(once, 2 * (not self.lossless))]
        rows.append(Run(once, len(self.cyclic) + 1))
        for ramp, coupling in zip(ramps_of(self.source), self.ramp_rows, strict=True):
            steps = np.cumsum(self.copies_with(ramp)[0].lengths)
            rows.append(Run(steps[len(steps) - len(coupling.lower) :], 1))
        rows.append(Run(ends, 0 if limits is None else len(limits.lower)))
        return TimeLayout(self.copies, columns, rows)


class Run(NamedTuple):
    """Consecutive edges or rows: `width` of them for each step, which ends at one of the `times`."""

    times: Array
    width: int


@dataclass(frozen=True)
class TimeLayout:
    """The columns and the rows of a time-expanded program, each as a sequence of runs."""

    copies: TimeScheme
    columns: list[Run]
    rows: list[Run]

    def sources_in(self, other: TimeLayout) -> tuple[Array, Array]:
        """Return, for each column and for each row, the index of the one in `other` that covers its time."""
        return _sources(self.columns, other.columns), _sources(self.rows, other.rows)


def _sources(runs: list[Run], others: list[Run]) -> Array:
    sources, first = [np.empty(0, dtype=int)], 0
    for run, other in zip(runs, others, strict=True):
        middles = run.times - np.diff(run.times, prepend=0) / 2
        step = np.minimum(np.searchsorted(other.times, middles), len(other.times) - 1)
        sources.append(first + (step[:, None] * run.width + np.arange(run.width)).ravel())
        first += len(other.times) * other.width
    return np.concatenate(sources)
