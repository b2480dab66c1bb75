"""The tables of a frozen network: nodes, edges, inputs and stocks, each held as columns of arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from phflow._common import Array, Id
from phflow.network.curves import FlowFunction, Piecewise
from phflow.network.labels import picked, unique_ids
from phflow.network.profiles import Profile
from phflow.network.records import CONTROL_DEFAULTS, EDGE_DEFAULTS, NODE_DEFAULTS, RESERVOIR_KEYS


def _is_all(column: Array, value: float) -> bool:
    """Return whether a column is all `value`. An unset column is one broadcast number, so this is quick."""
    return bool(np.all((column[:1] if column.strides == (0,) else column) == value))


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """Columns of equal length. `profiles[column][row]` overrides a number over time."""

    ids: Sequence[Id]
    owner: Array  # the commodity that a row belongs to; -1 for none
    profiles: Mapping[str, Mapping[int, Profile]] = field(default_factory=dict)

    @classmethod
    def of(cls, ids: Sequence[Id], **columns: Any) -> Self:
        """Make a table in which every column that is not given has its default."""
        defaults = _DEFAULTS[cls.__name__]
        filled: dict[str, Any] = {name: np.broadcast_to(value, len(ids)) for name, value in defaults.items()}
        return cls(ids=ids, **(filled | columns))

    def __len__(self) -> int:
        return len(self.ids)

    def at(self, column: str, times: Array) -> Array:
        """Return a column's values with a row per time."""
        values = np.broadcast_to(getattr(self, column), (len(times), len(self)))
        if self.profiles.get(column):
            values = values.copy()
            for k, profile in self.profiles[column].items():
                values[:, k] = profile(times)
        return values

    def named(self, rows: Any) -> list[Id]:
        return [self.ids[k] for k in rows]

    def only(self, rows: Array) -> Self:
        """Return a table of these rows, which may repeat."""
        if not len(self):
            return self

        def moved(by_row: Mapping[int, Any]) -> dict[int, Any]:
            return {j: by_row[rows[j]] for j in np.flatnonzero(np.isin(rows, list(by_row))).tolist()}

        columns = {name: getattr(self, name)[rows] for name in _DEFAULTS[type(self).__name__]}
        columns |= {name: moved(getattr(self, name)) for name in _BY_ROW if hasattr(self, name)}
        profiles = {name: moved(by_row) for name, by_row in self.profiles.items()}
        return type(self)(ids=picked(self.ids, rows), profiles=profiles, **columns)

    @classmethod
    def joined(cls, ids: Sequence[Id], parts: Sequence[Rows], **changed: Any) -> Self:
        """Return the rows of all `parts`, in turn. A column that a part lacks is at its default there."""
        firsts, columns = np.cumsum([0, *map(len, parts)]).tolist(), dict[str, Any]()

        def shifted(by_part: Iterable[Mapping[int, Any]]) -> dict[int, Any]:
            return {first + k: x for first, by in zip(firsts, by_part, strict=False) for k, x in by.items()}

        for name, default in _DEFAULTS[cls.__name__].items():
            pieces = [np.broadcast_to(getattr(part, name, default), len(part)) for part in parts]
            if name not in changed and not all(_is_all(piece, default) for piece in pieces):
                columns[name] = np.concatenate(pieces)
        for name in set(_BY_ROW) & cls.__dataclass_fields__.keys():
            columns[name] = shifted(getattr(part, name, {}) for part in parts)
        names = dict.fromkeys(name for part in parts for name in part.profiles)
        profiles = {name: shifted(part.profiles.get(name, {}) for part in parts) for name in names}
        return cls.of(ids, profiles=profiles, **columns | changed)

    def value(self, column: str, row: int) -> float | Profile:
        return self.profiles.get(column, {}).get(row) or float(getattr(self, column)[row])

    def with_values(self, column: str, values: Mapping[int, float | Profile]) -> Self:
        """Return the table with other numbers or profiles in some rows of a column."""
        numbers = np.array(getattr(self, column), dtype=float)
        profiles = {k: x for k, x in self.profiles.get(column, {}).items() if k not in values}
        for k, value in values.items():
            if isinstance(value, Profile):
                profiles[k] = value
            numbers[k] = _DEFAULTS[type(self).__name__][column] if k in profiles else value
        changed: dict[str, Any] = {column: numbers, "profiles": {**self.profiles, column: profiles}}
        return replace(self, **changed)

    def with_profiles(self, change: Callable[[Profile], Profile]) -> Self:
        profiles = {name: {k: change(x) for k, x in by.items()} for name, by in self.profiles.items()}
        return replace(self, profiles=profiles)

    def appended(self, ids: Sequence[Id], **columns: Any) -> Self:
        """Return the table followed by new rows. An id that is taken gets a prime."""

        def longer(own: Array, added: Any) -> Array:
            if own.strides == (0,) and len(own) and np.all(added == own[0]):  # all alike, and no memory
                return np.broadcast_to(own[0], len(own) + len(ids))
            return np.append(own, np.broadcast_to(added, len(ids)))

        defaults = _DEFAULTS[type(self).__name__]
        filled = {name: longer(getattr(self, name), columns.get(name, x)) for name, x in defaults.items()}
        return replace(self, ids=unique_ids([self.ids, ids]), **filled)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Reservoirs(Rows):
    """The columns that describe a stock."""

    initial: Array
    final: Array  # NaN: free
    capacity: Array
    cost: Array
    leak: Array
    capacitance: Array
    cyclic: Array  # where such a stock is given, `initial` and `final` both hold it
    final_value: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes(_Reservoirs):
    supply: Array
    x: Array
    y: Array
    part: Array
    reservoir: Array  # 1 where the node holds stock
    throughput: Array  # reductions/throughput.py turns it into edges
    through: Array  # 0 where flow may start or end, but not pass: see close_zones


@dataclass(frozen=True, eq=False, kw_only=True)
class Stocks(_Reservoirs):
    """What the reservoirs hold: a row for each node with a reservoir, and for each commodity there."""

    node: Array
    row: Array  # its balance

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
    def has_nonlinear_cost(self) -> Array:
        """Which rows have a smooth nonlinear cost."""
        found = np.zeros(len(self), bool)
        if not _is_all(self.coefficient, 0):
            found = (self.coefficient != 0) & (self.power != 1)
        found[list(self.function)] = True
        return found

    @cached_property
    def extra_slope(self) -> Array:
        """The coefficient of a congestion term of power 1, which is just a further linear cost."""
        if _is_all(self.coefficient, 0):
            return self.coefficient
        return np.where(self.power == 1, self.coefficient, 0.0)

    @cached_property
    def slope(self) -> Array:
        return self.cost if _is_all(self.coefficient, 0) else self.cost + self.extra_slope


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
    lot: Array  # the flow is a multiple of it; 0 for any flow. In a time step, it is the step's length.
    two_way: Array
    design_volume: Array  # what a road is built for. It bounds nothing; pictures measure against it.
    reverse_edge: Mapping[int, int] = field(default_factory=dict)  # of a two-way row: see two_way.py
    split_nodes: Mapping[int, int] = field(default_factory=dict)  # the node whose throughput a row stands for
    piecewise: Mapping[int, Piecewise] = field(default_factory=dict)
    gain_function: Mapping[int, FlowFunction] = field(default_factory=dict)
    payer: Array | None = None  # the row whose fixed cost opens each edge, where copies over time share one

    @cached_property
    def payers(self) -> Array:
        payers = np.arange(len(self)) if self.payer is None else np.array(self.payer)
        payers[list(self.reverse_edge.values())] = list(self.reverse_edge)
        return payers

    @cached_property
    def charged(self) -> tuple[Array, Array]:
        """The rows that need a fixed cost to be paid, and for each the row that holds that cost."""
        rows = np.flatnonzero(self.fixed_cost[self.payers])
        return rows, self.payers[rows]

    @cached_property
    def is_discrete(self) -> bool:
        return not (_is_all(self.fixed_cost, 0) and _is_all(self.lot, 0))

    @cached_property
    def lossless(self) -> bool:
        return not self.gain_function and _is_all(self.gain, 1)

    @property
    def with_gain(self) -> list[int]:
        """The rows that gain or lose flow: first those with a constant gain, then those with a function."""
        return [*np.flatnonzero(self.gain != 1).tolist(), *self.gain_function]

    @property
    def has_linear_costs(self) -> bool:
        """Whether no cost is curved or piecewise. There may be fixed costs."""
        return not (self.has_nonlinear_cost.any() or self.piecewise)

    @property
    def is_free_both_ways(self) -> Array:
        """Which edges have neither bounds nor costs, as those of a join without data."""
        is_unbounded = (self.lower == -math.inf) & (self.capacity == math.inf)
        is_free = is_unbounded & (self.slope == 0) & ~self.has_nonlinear_cost
        is_free[list(self.piecewise)] = False
        return is_free

    @cached_property
    def nonlinear(self) -> Array:
        """The rows whose cost is curved, or whose gain depends on the flow."""
        return np.union1d(np.flatnonzero(self.has_nonlinear_cost), list(self.gain_function)).astype(int)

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
    "Stocks": {"node": 0, "row": 0} | {key: NODE_DEFAULTS[key] for key in ("owner", *RESERVOIR_KEYS)},
}
_BY_ROW = ("function", "piecewise", "gain_function")  # objects that only some rows have
