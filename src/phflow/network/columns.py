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
from phflow.matrices import Triplets
from phflow.network.commodities import Commodities
from phflow.network.curves import FlowFunction, Piecewise
from phflow.network.graph import components
from phflow.network.ids import LongerIds
from phflow.network.profiles import Profile, Series
from phflow.network.question import Question
from phflow.network.records import CONTROL_DEFAULTS, EDGE_DEFAULTS, NODE_DEFAULTS


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """Columns of equal length. `profiles[column][row]` overrides a number over time."""

    ids: Sequence[Id]
    profiles: Mapping[str, Mapping[int, Profile]] = field(default_factory=dict)

    @classmethod
    def of(cls, ids: Sequence[Id], **columns: Any) -> Self:
        """Rows with every column that is not given at its default."""
        defaults = _DEFAULTS[cls.__name__]
        filled: dict[str, Any] = {name: np.broadcast_to(value, len(ids)) for name, value in defaults.items()}
        return cls(ids=ids, **(filled | columns))

    def __len__(self) -> int:
        return len(self.ids)

    def at(self, column: str, times: Array) -> Array:
        """A column's values with a row per time."""
        values = np.broadcast_to(getattr(self, column), (len(times), len(self)))
        if self.profiles.get(column):
            values = values.copy()
            for k, profile in self.profiles[column].items():
                values[:, k] = profile(times)
        return values

    def named(self, rows: Any) -> list[Id]:
        return [self.ids[k] for k in rows]

    def appended(self, ids: Sequence[Id], **columns: Any) -> Self:
        """These rows, followed by new ones. An id that is taken gets a prime."""

        def longer(own: Array, added: Any) -> Array:
            if own.strides == (0,) and len(own) and np.all(added == own[0]):  # all alike, and no memory
                return np.broadcast_to(own[0], len(own) + len(ids))
            return np.append(own, np.broadcast_to(added, len(ids)))

        defaults = _DEFAULTS[type(self).__name__]
        filled = {name: longer(getattr(self, name), columns.get(name, x)) for name, x in defaults.items()}
        return replace(self, ids=LongerIds(self.ids, ids), **filled)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes(Rows):
    supply: Array
    x: Array
    y: Array
    part: Array
    reservoir: Array  # 1 where the node holds stock; the columns below describe that stock
    initial: Array
    final: Array  # NaN: free
    capacity: Array
    cost: Array
    leak: Array
    capacitance: Array
    cyclic: Array  # where such a stock is given, `initial` and `final` both hold it
    final_value: Array
    throughput: Array  # gates.py turns it into edges
    through: Array  # 0 where flow may start or end, but not pass: see zones.py

    @cached_property
    def starts_free(self) -> Array:
        """Which stocks start at whatever level the optimizer chooses, and end there."""
        return (self.cyclic == 1) & np.isnan(self.final)


@dataclass(frozen=True, eq=False, kw_only=True)
class Priced(Rows):
    """Quantities x with bounds, at `cost·x + coefficient·x^power + function(x)`; `fixed_cost` if x ≠ 0."""

    lower: Array
    capacity: Array
    cost: Array
    coefficient: Array
    power: Array
    fixed_cost: Array
    ramp: Array  # the most that x may change per unit of time
    function: Mapping[int, FlowFunction] = field(default_factory=dict)

    @cached_property
    def curved(self) -> Array:
        """Which rows have a smooth nonlinear cost."""
        curved = (self.coefficient != 0) & (self.power != 1)
        curved[list(self.function)] = True
        return curved

    @cached_property
    def extra_slope(self) -> Array:
        """A congestion term of power 1 is one more linear cost."""
        return np.where(self.power == 1, self.coefficient, 0.0)

    @cached_property
    def slope(self) -> Array:
        return self.cost + self.extra_slope


@dataclass(frozen=True, eq=False, kw_only=True)
class Edges(Priced):
    tail: Array
    head: Array
    part: Array
    gain: Array
    transit: Array
    inertia: Array
    friction: Array
    initial_flow: Array
    lot: (
        Array  # the flow is a multiple of it; 0 for any flow. Over time, that of a copy is its step's length.
    )
    two_way: Array
    design_volume: Array  # what a road is built for. It bounds nothing; pictures measure against it.
    way_back: Mapping[int, int] = field(default_factory=dict)  # of a two-way row: see two_way.py
    gates: Mapping[int, int] = field(default_factory=dict)  # the node whose throughput a row stands for
    piecewise: Mapping[int, Piecewise] = field(default_factory=dict)
    gain_function: Mapping[int, FlowFunction] = field(default_factory=dict)
    inputs: range = range(0)  # the rows that stand for the inputs of a static network: see inputs.py
    payer: Array | None = None  # the row whose fixed cost opens each edge, where copies over time share one

    @cached_property
    def payers(self) -> Array:
        payers = np.arange(len(self)) if self.payer is None else np.array(self.payer)
        payers[list(self.way_back.values())] = list(self.way_back)
        return payers

    @cached_property
    def charged(self) -> tuple[Array, Array]:
        """The rows that a fixed cost opens, and for each the row that has that cost."""
        rows = np.flatnonzero(self.fixed_cost[self.payers])
        return rows, self.payers[rows]

    @cached_property
    def is_discrete(self) -> bool:
        return bool(self.fixed_cost.any() or self.lot.any())

    @cached_property
    def lossless(self) -> bool:
        return not self.gain_function and bool(np.all(self.gain == 1))

    @property
    def with_gain(self) -> list[int]:
        """The rows that gain or lose flow: first those with a constant gain, then those with a function."""
        return [*np.flatnonzero(self.gain != 1).tolist(), *self.gain_function]

    @property
    def has_linear_costs(self) -> bool:
        """Whether no cost is curved or piecewise. There may be fixed costs."""
        return not (self.curved.any() or self.piecewise)

    @property
    def is_free_both_ways(self) -> Array:
        """Which edges have neither bounds nor costs, as those of a join without data."""
        is_free = (self.lower == -math.inf) & (self.capacity == math.inf) & (self.slope == 0) & ~self.curved
        is_free[list(self.piecewise)] = False
        return is_free

    @cached_property
    def nonlinear(self) -> Array:
        """The rows whose cost is curved, or whose gain depends on the flow."""
        return np.union1d(np.flatnonzero(self.curved), list(self.gain_function)).astype(int)

    @cached_property
    def is_pipe(self) -> Array:
        """Which edges are driven by the difference in potential."""
        return (self.inertia > 0) | (self.friction > 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Controls(Priced):
    """Inputs at nodes and pumps on edges; `target` is the row of the node or edge."""

    target: Array
    is_pump: Array


_DEFAULTS: dict[str, Mapping[str, float]] = {
    "Nodes": NODE_DEFAULTS,
    "Edges": EDGE_DEFAULTS,
    "Controls": CONTROL_DEFAULTS,
}


@dataclass(frozen=True)
class Terminal:
    """One end of a joining edge, and the ports it passes, outermost first."""

    edge: int
    at_head: bool
    ports: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Coupling:
    """Rows that tie flows to each other, beyond what a network can say: lower ≤ matrix·flow ≤ upper."""

    matrix: Triplets
    lower: Array
    upper: Array
    ids: Sequence[Id] = ()  # for a model that users see
    largest_entry: float = math.inf  # a row with a larger one must hold no less precisely for that


@dataclass(frozen=True, eq=False)
class Window:
    """What a stretch of a longer horizon has to know about the rest."""

    first_rates: tuple[Array, Array]  # the range that each ramp allows at time 0
    goes_on: bool  # flow may still be on its way at the end
    kept_until: float  # the next window starts there


@dataclass(frozen=True, eq=False)
class Columns:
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
    outside: int | None = None  # a node that phflow has added, from which the inputs come
    hub: int | None = None  # another, which makes up for unmet demand and takes unused supply
    # A time-expanded network may have these two beside its edges.
    coupling: Coupling | None = None  # its ramps
    spill: Triplets | None = None  # further entries of A, for edges that end between two copies of a node
    window: Window | None = None

    def __deepcopy__(self, memo: Any) -> Columns:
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

    @property
    def decay(self) -> float:
        """Over the whole horizon, the leakiest stock shrinks to e to the minus this."""
        return float(self.nodes.leak.max(initial=0)) * self.duration

    @property
    def open_until(self) -> Array:
        """When each edge is entered last: it is empty at the horizon."""
        if self.window is not None and self.window.goes_on:  # it is longer than any transit time of use
            return self.duration * (self.edges.transit < self.duration)
        return self.duration - self.edges.transit

    @property
    def all_rows(self) -> dict[str, Rows]:
        return {"node": self.nodes, "edge": self.edges, "control at": self.controls}

    def all_profiles(self) -> Iterator[Profile]:
        for rows in self.all_rows.values():
            for by_row in rows.profiles.values():
                yield from by_row.values()

    @cached_property
    def is_listed(self) -> bool:
        """Whether all data are known exactly: none is a function of time."""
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
        """Masks of the nodes that send (or would, with an edge), and of those that also receive."""
        count, edges = len(self.nodes), self.edges
        sends, receives = (np.bincount(end, minlength=count) > 0 for end in (edges.tail, edges.head))
        return sends | (~receives & (self.nodes.supply > 0)), sends & receives

    def net_outflow(self, flow: Array) -> Array:
        """A·x, for constant gains."""
        count, edges = len(self.nodes), self.edges
        leaving = np.bincount(edges.tail, flow, count) - np.bincount(edges.head, edges.gain * flow, count)
        return leaving.astype(float, copy=False)

    def with_edges(self, **columns: Any) -> Columns:
        return replace(self, edges=replace(self.edges, **columns))

    def with_nodes(self, **columns: Any) -> Columns:
        return replace(self, nodes=replace(self.nodes, **columns))

    def numbered(self) -> Columns:
        """With row numbers for ids: for models that no user sees, they are quicker to index."""
        return self.with_nodes(ids=range(len(self.nodes))).with_edges(ids=range(len(self.edges)))
