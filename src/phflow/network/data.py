"""The frozen, flat and validated form of a network that all other layers read."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from phflow._common import Array, Id
from phflow.matrices import Incidence, Matrix, Triplets
from phflow.network.commodities import Commodities
from phflow.network.graph import components
from phflow.network.labels import picked
from phflow.network.profiles import Profile, Series, may_have_sign, positive_part
from phflow.network.question import Question
from phflow.network.records import RESERVOIR_KEYS
from phflow.network.rows import Controls, Edges, Nodes, Rows, Stocks

SLACK_SIGNS = {"unmet": -1.0, "unused": 1.0}  # the sign of the supply that each takes the place of


@dataclass(frozen=True)
class Terminal:
    """One end of a joining edge, and the ports it passes, outermost first."""

    edge: int
    at_head: bool
    ports: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Coupling:
    """Side constraints, which no network can express: lower ≤ matrix·flow ≤ upper."""

    matrix: Triplets
    lower: Array
    upper: Array
    ids: Sequence[Id] = ()  # for a model that users see
    largest_entry: float = math.inf  # scaling must not loosen a row whose entries are larger than this


@dataclass(frozen=True, eq=False)
class Window:
    """What one window of a rolling horizon has to know about the others."""

    first_rates: tuple[Array, Array]  # the range that each ramp allows at time 0
    goes_on: bool  # flow may still be on its way at the end
    kept_until: float  # the next window starts there


@dataclass(frozen=True, eq=False)
class NetworkData:
    """A network as immutable tables of arrays, in which nodes and edges are known by their row numbers."""

    nodes: Nodes
    edges: Edges
    controls: Controls = field(default_factory=lambda: Controls.of([]))
    name: str = ""
    horizon: float | None = None
    start: dt.datetime | None = None
    time_unit: str = "h"
    parts: tuple[str, ...] = ("",)  # dotted paths; part 0 is the network itself
    terminals: tuple[Terminal, ...] = ()
    question: Question = field(default_factory=Question)
    commodities: Commodities | None = None  # with them, the flow on an edge is their total
    # What a unit of "unmet" demand and of "unused" supply costs, if allowed: one number, or one for each.
    penalties: Mapping[str, Any] = field(default_factory=dict)
    editable: int = 0  # the first so many nodes get both slacks, since a model's supplies may be edited
    root: int | None = None  # a node that stands for the world outside; see program/matrices.py
    restocked: Stocks | None = None  # in place of the stocks that the reservoirs describe
    window: Window | None = None

    def __deepcopy__(self, memo: Any) -> NetworkData:
        return self

    @property
    def duration(self) -> float:
        """The horizon, for code that only runs over time."""
        assert self.horizon is not None
        return self.horizon

    @property
    def many(self) -> Commodities:
        """The commodities, for code that only runs with them."""
        assert self.commodities is not None
        return self.commodities

    @property
    def commodity_count(self) -> int:
        return 1 if self.commodities is None else len(self.commodities)

    @cached_property
    def is_routing_problem(self) -> bool:
        """Whether static commodities only move from supplies to demands, and share nothing but totals."""
        if self.commodities is None or self.horizon is not None or self.penalties or len(self.controls):
            return False
        return self.edges.lossless and not (self.commodities.capacities or self.commodities.sizes)

    @property
    def is_discrete(self) -> bool:
        return self.edges.is_discrete or bool(self.controls.fixed_cost.any())

    @property
    def sizing(self) -> NetworkData:
        """The network from which the sizes of flows and costs are estimated."""
        return self

    def owners(self, rows: Rows) -> Sequence[Id] | None:
        """Return the id of the commodity of each row, if the rows belong to commodities."""
        is_owned = self.commodities is not None and bool(np.all(rows.owner >= 0))
        return picked(self.many.ids, rows.owner) if is_owned else None

    def balance_row(self, node: Array, owner: Array) -> Array:
        """Return the rows of `balances` for these nodes and commodities."""
        return node if self.commodities is None else node * len(self.commodities) + owner

    @cached_property
    def balances(self) -> Nodes:
        """The supplies, with a row for each node and commodity."""
        return self.nodes if self.commodities is None else self.commodities.at_nodes(self.nodes)

    @cached_property
    def commodity_edges(self) -> Edges:
        """A row for each edge and commodity."""
        if self.commodities is None:
            return self.edges
        is_open = np.column_stack([self.open_to(k) for k in range(len(self.commodities))])
        return self.commodities.on_edges(self.edges, is_open.ravel())

    def open_to(self, k: int) -> Array:
        """Return which edges commodity k may use, whatever their capacities are.

        It may leave a zone only where it can start, and enter one only where it can end.
        """
        commodities, edges, inputs = self.many, self.edges, self.controls
        supply, is_through = commodities.supplies(k, len(self.nodes)), self.nodes.through == 1
        starts, ends = is_through | (supply > 0), is_through | (supply < 0)
        for v, profile in commodities.series.get(k, {}).items():
            starts[v], ends[v] = (is_through[v] or may_have_sign(profile, sign) for sign in (1, -1))
        for j in np.flatnonzero(inputs.owner == k).tolist():
            starts[inputs.target[j]] |= may_have_sign(inputs.value("capacity", j), 1)
            ends[inputs.target[j]] |= may_have_sign(inputs.value("lower", j), -1)
        for v, stock in commodities.stocks.get(k, {}).items():
            starts[v] |= stock.get("initial", 0) > 0
            ends[v] |= stock.get("final", 0) > 0
        is_open = starts[edges.tail] & ends[edges.head]
        is_open[[e for e, cost in commodities.costs.get(k, {}).items() if cost == math.inf]] = False
        return is_open

    @cached_property
    def stocks(self) -> Stocks:
        """A row for each reservoir and each commodity that it holds."""
        if self.restocked is not None:
            return self.restocked
        if self.commodities is not None:
            return self.commodities.in_reservoirs(self.nodes)
        held = np.flatnonzero(self.nodes.reservoir)
        columns = {key: getattr(self.nodes, key)[held] for key in RESERVOIR_KEYS}
        return Stocks.of(picked(self.nodes.ids, held), node=held, row=held, **columns)

    def with_stocks(self, **columns: Any) -> Self:
        return replace(self, restocked=replace(self.stocks, **columns))

    @cached_property
    def inputs(self) -> Controls:
        return self.controls.only(np.flatnonzero(self.controls.is_pump == 0))

    @cached_property
    def pumps(self) -> Controls:
        return self.controls.only(np.flatnonzero(self.controls.is_pump))

    @cached_property
    def slacks(self) -> dict[str, Controls]:
        """The amounts that may go "unmet" or stay "unused": each at most the demand, or the supply."""
        found = {}
        for name, penalty in self.penalties.items():
            sign, balances = SLACK_SIGNS[name], self.balances
            series = {
                row: positive_part(profile, sign)
                for row, profile in balances.profiles.get("supply", {}).items()
                if may_have_sign(profile, sign)
            }
            has_some = sign * balances.supply > 0
            has_some[list(balances.profiles.get("supply", ()))] = False
            has_some[list(series)] = True
            rows = (
                np.arange(self.editable * self.commodity_count) if self.editable else np.flatnonzero(has_some)
            )
            found[name] = Controls.of(
                picked(balances.ids, rows),
                target=rows // self.commodity_count,
                owner=balances.owner[rows],
                capacity=np.maximum(sign * balances.supply[rows], 0.0),
                cost=np.broadcast_to(penalty, len(rows)).astype(float),
                profiles={"capacity": {int(np.searchsorted(rows, row)): x for row, x in series.items()}},
            )
        return found

    @property
    def decay(self) -> float:
        """The largest leak times the horizon. Left alone, that stock shrinks by the factor exp(−decay)."""
        return float(self.stocks.leak.max(initial=0)) * self.duration

    def last_entry(self, transit: Any) -> Any:
        """Return when an edge with this transit time is entered last, so that it is empty at the horizon."""
        if self.window is not None and self.window.goes_on:  # it is longer than any transit time of use
            return self.duration * (transit < self.duration)
        return self.duration - transit

    @property
    def open_until(self) -> Array:
        """For each edge, the last time at which flow may enter it."""
        return self.last_entry(self.edges.transit)

    @property
    def all_rows(self) -> dict[str, Rows]:
        """Every table that may hold profiles, by the words that messages use for it."""
        tables = {"node": self.nodes, "edge": self.edges, "control at": self.controls}
        if self.horizon is not None and self.commodities is not None:
            tables |= {"a commodity at node": self.balances, "a commodity on edge": self.commodity_edges}
        return tables | {f"{name} amount at": rows for name, rows in self.slacks.items() if self.horizon}

    def all_profiles(self) -> Iterator[Profile]:
        for rows in self.all_rows.values():
            for by_row in rows.profiles.values():
                yield from by_row.values()

    @cached_property
    def is_piecewise_linear(self) -> bool:
        """Whether all data are constants or series, and none is an arbitrary function of time."""
        return all(isinstance(profile, Series) for profile in self.all_profiles())

    @cached_property
    def has_sloped_amounts(self) -> bool:
        """Whether a listed supply or bound changes between its times."""
        by_column = (item for rows in self.all_rows.values() for item in rows.profiles.items())
        profiles = (each for column, by_row in by_column if column != "cost" for each in by_row.values())
        return any(isinstance(profile, Series) and profile.is_sloped for profile in profiles)

    @cached_property
    def component(self) -> Array:
        """For each node, the first node of its connected component."""
        return components(len(self.nodes), self.edges.tail, self.edges.head)

    @cached_property
    def conserving(self) -> Array:
        """For each node, whether no edge of its component gains or loses flow."""
        if self.edges.lossless:  # no need to find the components
            return np.ones(len(self.nodes), dtype=bool)
        return ~np.isin(self.component, self.component[self.edges.tail[self.edges.with_gain]])

    def suppliers_and_relays(self) -> tuple[Array, Array]:
        """Return masks of the nodes that send flow or have a supply, and of transshipment nodes."""
        count, edges = len(self.nodes), self.edges
        sends, receives = (np.bincount(end, minlength=count) > 0 for end in (edges.tail, edges.head))
        return sends | (~receives & (self.nodes.supply > 0)), sends & receives

    @property
    def matrix(self) -> Matrix:
        """The incidence matrix A, for constant gains."""
        return Incidence(len(self.nodes), self.edges.tail, self.edges.head, self.edges.gain)

    def with_edges(self, **columns: Any) -> Self:
        return replace(self, edges=replace(self.edges, **columns))

    def with_nodes(self, **columns: Any) -> Self:
        return replace(self, nodes=replace(self.nodes, **columns))
