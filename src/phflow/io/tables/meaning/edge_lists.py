"""Reads a list of edges: a row for each, with its two ends."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, brief, counted, first_where
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables.blocks import Block
from phflow.io.tables.cells.numbers import holds_numbers
from phflow.io.tables.cells.sheet import Column, Place, objects
from phflow.io.tables.choices import Choices, flag
from phflow.io.tables.headings import (
    AMOUNTS,
    EDGES,
    ENDS,
    Fit,
    best_key,
    edge_vocabulary,
    is_total,
    key_of,
    plain,
    stage_of,
)
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Reading, Values, given_twice, require_aligned, without_key

_LARGEST_USUAL_GAIN = 20
_NEUTRAL = ("", "value", "values", "val", "0")  # under these headings, the title gives the key


@dataclass(frozen=True, eq=False)
class Routes:
    """The edges that one list or matrix gives. `tail` and `head` are indices into `names`."""

    block: Block
    names: list[Id]
    tail: Array
    head: Array
    rows: Array  # of the sheet
    values: dict[str, Values] = field(default_factory=dict)
    ids: Array | None = None
    title: str = ""  # only a matrix has one
    is_direction_assumed: bool = False  # nothing said whether its rows send or its columns

    @classmethod
    def between(cls, block: Block, tails: Array, heads: Array, rows: Array, **fields: Any) -> Routes:
        """Return the edges between these names. Nodes are numbered in the order in which they occur."""
        ends = np.column_stack([tails, heads]).ravel().tolist()
        first_seen: dict[Id, int] = {}
        places = np.fromiter(map(first_seen.setdefault, ends, itertools.count()), int, len(ends))
        numbers = np.zeros(len(ends), int)
        numbers[list(first_seen.values())] = np.arange(len(first_seen))
        return cls(block, list(first_seen), numbers[places[::2]], numbers[places[1::2]], rows, **fields)

    def __len__(self) -> int:
        return len(self.tail)

    def place(self, k: int) -> Place:
        return self.block.sheet.place(int(self.rows[k]))

    def pairs(self) -> list[tuple[Id, Id]]:
        names = objects(self.names)
        return list(zip(names[self.tail].tolist(), names[self.head].tolist(), strict=True))

    def with_heads(self, rename: Callable[[Id], Id]) -> Routes:
        tails, heads = objects(self.names)[self.tail], objects(list(map(rename, self.names)))[self.head]
        renamed = Routes.between(self.block, tails, heads, self.rows)
        return replace(self, names=renamed.names, tail=renamed.tail, head=renamed.head)


def _end(block: Block, key: str, choices: Choices) -> Column | None:
    fitting = []
    for column in block.columns:
        chosen = choices.key_of(column, ENDS)
        found = (Fit.CHOSEN, chosen) if chosen else best_key(column.heading, ENDS)
        if found and found[1] == key and (chosen or not choices.named(column.heading, EDGES)):
            fitting.append((found[0], column))
    if not fitting:
        return None
    (fit, column), *rest = sorted(fitting, key=lambda pair: pair[0])
    if rest and rest[0][0] == fit != Fit.HINT and not holds_numbers(column):
        raise given_twice(key, column, rest[0][1])
    return column


def ends_of(block: Block, choices: Choices) -> tuple[Column, Column] | None:
    """Return the columns of the tails and of the heads if the block is a list of edges; otherwise None."""
    tail, head = _end(block, "from", choices), _end(block, "to", choices)
    if tail is None or head is None:  # "plant, warehouse": goods go from the earlier stage to the later
        stages = {column: stage_of(column.heading) for column in block.columns}
        stages |= {column: stage for column, stage in ((tail, -1), (head, 3)) if column is not None}
        places = sorted((c for c in block.columns if stages[c] is not None), key=lambda c: stages[c] or 0)
        if len(places) != 2 or stages[places[0]] == stages[places[1]]:
            return None
        tail, head = places
        # A customer called "Store" heads numbers in a matrix; and a list of nodes may name each one's depot.
        keys = {choices.key_of(c, EDGES) or key_of(c.heading, EDGES, Fit.HINT) for c in block.columns}
        is_about_edges = "cost" in keys or keys >= {"supply", "demand"}
        repeats = all(len(set(map(str, end.sample(2000)))) < len(end.sample(2000)) for end in places)
        if not is_about_edges and (holds_numbers(head) or not repeats):
            return None
    first = block.columns[0]
    labels = [] if first in (tail, head) else [str(cell) for cell in first.sample()]
    # The columns of a matrix may be nodes called "source" and "sink", or "u" and "v".
    has_margins = any(key_of(label, AMOUNTS) for label in labels) and first.heading is None
    is_matrix = has_margins or (str(tail.heading) in labels and holds_numbers(tail) and holds_numbers(head))
    return None if is_matrix else (tail, head)


def entries_of(block: Block, tail: Column, head: Column) -> tuple[Array, Array]:
    """Return masks of the rows that are edges and of those that are totals. Any other row is a remark."""
    entries, totals = tail.filled & head.filled, np.zeros(len(block), bool)
    if len(block) > 1 and is_total(tail.cells[-1]) and is_total(head.cells[-1]):
        others = {*tail.cells[:-1].tolist(), *head.cells[:-1].tolist()}
        entries[-1] = tail.cells[-1] in others or head.cells[-1] in others
    lacking = np.flatnonzero(~entries).tolist()
    names = {*tail.cells[entries].tolist(), *head.cells[entries].tolist()} if lacking else set()
    for k in lacking:
        words = [cell for cell in block.row(k) if cell is not None]
        if not words:
            continue
        is_labelled = tail.filled[k] or head.filled[k]
        is_set_off = k > 0 and tail.rows[k] > tail.rows[k - 1] + 1
        has_names = any(isinstance(cell, str) and cell[:1].isalpha() for cell in words)
        may_be_bare_total = k == len(block) - 1 and not is_labelled and not block.sheet.is_frame
        is_subtotal = any(str(word).lower().endswith(" total") for word in words)  # as a pivot table has them
        totals[k] = is_subtotal or any(map(is_total, words)) or (may_be_bare_total and not has_names)
        is_one_text = len(words) == 1 and isinstance(words[0], str) and words[0] not in names
        is_remark = is_one_text and (is_set_off or " " in words[0] or not is_labelled)
        if not totals[k] and not is_remark:
            (head if tail.filled[k] else tail)[k : k + 1].require_filled()
        tail.place(k).warn(f"the row {brief(words[0])} is not used")
    return entries, totals


def _clear_minus_one_bounds(values: dict[str, Values]) -> None:
    """Remove bounds of -1, which some programs write for "no bound"."""
    capacity, lower = values.get("capacity"), values.get("lower")
    if capacity is None or set(capacity.numbers[capacity.numbers < 0]) != {-1}:
        return
    if lower is not None and np.any(lower.numbers < -1):
        return
    keys = [key for key in ("capacity", "lower") if key in values and -1 in values[key].numbers]
    for key in keys:
        values[key].numbers[values[key].numbers == -1] = np.nan
    meaning = " and a lower bound of -1 as 0" if "lower" in keys else ""
    capacity.column.place().warn(f"a capacity of -1 is read as no limit{meaning}")


def _gain_from(loss: Values) -> Values:
    if (k := first_where(loss.numbers > 1)) is not None:
        raise loss.column.place(k).error(
            f"a loss of {loss.numbers[k]:g} is more than all; put (%) in the heading if it is in percent, or "
            f"say {flag('loss')} to leave it out"
        )
    return replace(loss, numbers=1 - loss.numbers)


def _check_percent(gain: Values) -> None:
    """Warn of a gain such as 95, which may be a percentage. Under the heading "efficiency", refuse it."""
    large = np.flatnonzero(gain.numbers > _LARGEST_USUAL_GAIN)
    if not len(large) or np.nanmax(gain.numbers) > 100:
        return
    doubt = (
        f"{gain.column.place(large[0])}: the {gain.column} multiplies the flow by "
        f"{gain.numbers[large[0]]:g}; put (%) in the heading if it is in percent"
    )
    if "efficiency" in plain(gain.column.heading):
        raise InputError(f"{doubt}, or call it 'gain' if not")
    text.warn(doubt)


def _node_amounts(block: Block, ends: Column, values: Values, key: str) -> NodeData:
    """Return the supplies or demands that a list of edges gives on one or all of a node's edges."""
    first: dict[Id, int] = {}
    ids = ends.ids()
    for k in np.flatnonzero(values.given).tolist():
        if values.at(first.setdefault(ids[k], k)) != values.at(k):
            raise ends.place(k).error(
                f"the {values.column} gives {ids[k]!r} another {key} than in {ends.place(first[ids[k]])}; if "
                f"it is not the {key} of nodes, say {flag(key)}"
            )
    rows = np.array(list(first.values()), int)
    return NodeData(block, list(first), ends.rows[rows], {key: values[rows]})


def _keyed(block: Block, columns: list[Column], reading: Reading) -> dict[str, tuple[Fit, Column]]:
    """Return the column for each key of the edges, judging by the headings and the block's title."""
    keyed = reading.assign_keys(columns, edge_vocabulary(reading.over_time, block.sheet.is_frame))
    if "coefficient" not in keyed:
        keyed.pop("power", None)
    if "gain" in keyed:
        keyed.pop("loss", None)
    # In a file called "costs", the one column "value" holds them.
    by_title = (reading.choices.named(title, EDGES) or key_of(title, EDGES) for title in block.all_titles)
    key = next(filter(None, by_title), None)
    numeric = list(filter(holds_numbers, without_key(columns, keyed)))
    if key and key not in ("id", *keyed) and len(numeric) == 1 and plain(numeric[0].heading) in _NEUTRAL:
        keyed[key] = Fit.OTHER, numeric[0]
        reading.choices.use(key)
    return keyed


def read_edge_list(
    block: Block, ends: tuple[Column, Column], reading: Reading
) -> tuple[Routes, list[NodeData]]:
    require_aligned(block)
    entries, totals = entries_of(block, *ends)
    everything = slice(None) if entries.all() else entries
    tail, head = (column[everything] for column in ends)
    columns = {column[everything]: column for column in block.columns if column not in ends}
    if not len(tail) and not block.sheet.is_frame:
        raise block.place.error("there are no edges under this header")
    ledger = reading.ledger
    ledger.found(block, counted(len(tail), "edge"))
    for key, column in (("from", tail), ("to", head)):
        reading.choices.use(key)
        ledger.used(block, column, key)
    routes = Routes.between(block, tail.ids(), head.ids(), tail.rows)
    keyed = _keyed(block, list(columns), reading)
    spare = without_key(columns, keyed)
    if "id" in keyed:
        _, column = keyed.pop("id")
        routes = replace(routes, ids=column.ids())
        ledger.used(block, column, "id")
    values = {key: reading.read_column(block, key, *found) for key, found in keyed.items()}
    for column in spare:
        ledger.unused(block, column)
    if "cost" in values:
        cost = values["cost"].column
        if block.sheet.is_frame:
            cost.require_filled()
        for k in np.flatnonzero(~cost.filled)[:20].tolist():
            cost.place(k).warn("the empty cost counts as 0")
    if "capacity" in values and totals.sum() == 1 and np.isfinite(values["capacity"].numbers).all():
        reading.compare_total(columns[values["capacity"].column][totals], values["capacity"])
    if not block.sheet.is_frame:
        _clear_minus_one_bounds(values)
    if "gain" in values and (not block.sheet.is_frame or values["gain"].column.heading != "gain"):
        _check_percent(values["gain"])
    if "loss" in values:
        values["gain"] = _gain_from(values.pop("loss"))
    at_nodes = [
        _node_amounts(block, end, values.pop(key), key)
        for key, end in (("supply", tail), ("demand", head))
        if key in values
    ]
    return replace(routes, values=values), at_nodes
