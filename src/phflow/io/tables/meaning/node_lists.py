"""Reads a list of nodes, with a row or a column for each. It may give only supplies, or only demands."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from phflow._common import Array, Id, brief, counted
from phflow.io.tables.blocks import Block
from phflow.io.tables.cells.numbers import holds_numbers
from phflow.io.tables.cells.sheet import Column, Place
from phflow.io.tables.choices import Choices
from phflow.io.tables.headings import (
    AMOUNTS,
    NODES,
    Fit,
    id_fit,
    is_total,
    key_of,
    node_vocabulary,
    side_of_place,
    words_of,
)
from phflow.io.tables.meaning.reading import AMOUNT_KEYS, Reading, Values, require_aligned, without_key

SIGNS = {"supply": 1, "demand": -1}
_LAST_ROWS = 50  # among which a total may stand
# As in "Supply (-) or demand (+)".
_DEMAND_IS_POSITIVE = re.compile(r"supply\W*[-−]\s*[)\]]|demand\W*\+", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class NodeData:
    """What one list or margin says about some nodes."""

    block: Block
    ids: list[Id]
    rows: Array  # of the sheet
    values: dict[str, Values]
    fits: dict[str, Fit] = field(default_factory=dict)
    sides: Array | None = None  # where words say so: 1 for a supplier, -1 for a customer, else 0

    def place(self, k: int) -> Place:
        return self.block.sheet.place(int(self.rows[k]))

    @property
    def amounts(self) -> dict[str, Values]:
        return {key: values for key, values in self.values.items() if key in (*AMOUNT_KEYS, "capacity")}

    def _signs(self, key: str) -> Array:
        """Return for each node 1 if it surely supplies, -1 if it surely demands, and otherwise 0."""
        values = self.values[key]
        signs = np.where(np.isnan(values.numbers), values.given, np.sign(values.numbers))
        if self.sides is not None:
            return signs * self.sides
        if key == "demand" and not np.any(signs > 0):
            return signs  # demands that are written with a minus
        if key == "balance" and self.fits[key] == Fit.USUAL and np.any(signs < 0):
            return signs
        return signs * {"supply": 1, "capacity": 1, "demand": -1}.get(key, 0)

    def on_side(self, side: int) -> set[Id]:
        return {
            self.ids[k] for key in self.amounts for k in np.flatnonzero(self._signs(key) == side).tolist()
        }

    @property
    def side(self) -> int:
        """1 if the list has only suppliers, -1 if it has only customers, and otherwise 0."""
        signs = {int(sign) for key in self.amounts for sign in np.unique(self._signs(key))} - {0}
        return signs.pop() if len(signs) == 1 else 0


def titled_side(block: Block, choices: Choices) -> str | None:
    """Return "supply", "demand" or "capacity" if the title of the block, its sheet or its file says so."""
    for title in block.all_titles:
        if chosen := choices.named(title, SIGNS):
            choices.use(chosen)
            return chosen
    for title in block.all_titles:
        if {"supply", "demand"} <= set(words_of(title)):
            return None
        if side := key_of(title, AMOUNTS, Fit.LOOSE):
            return side
    return None


def side_of(word: Any) -> int:
    """Return 1 for a word such as "supply" or "Plants", -1 for "demand" or "Shop", and 0 for any other."""
    if not isinstance(word, str):
        return 0
    by_amount = SIGNS.get(key_of(word.lower().removesuffix(" node"), AMOUNTS) or "", 0)
    return by_amount or side_of_place(word)


def id_column(block: Block, choices: Choices, known: Collection[str]) -> Column | None:
    """Return the column of node names: the one with the most known names, then with the clearest heading."""
    for column in block.columns:
        if key := choices.key_of(column, ["node"]) or choices.named(column.heading, ["id"]):
            choices.use(key)
            return column

    def evidence(column: Column) -> tuple[int, int]:
        cells, fit = column.sample(), id_fit(column.heading)
        share = sum(str(cell).removesuffix(".0") in known for cell in cells) / max(len(cells), 1)
        halves = 2 if fit == Fit.USUAL and share > 0 else round(2 * share)
        return halves, -(fit or len(Fit) + 1)

    def may_name(column: Column) -> bool:
        if id_fit(column.heading) is not None:
            return True
        if key_of(column.heading, NODES) or choices.key_of(column, NODES) or len(block.columns) == 1:
            return False
        return column is block.columns[0] or (bool(column.filled.any()) and not holds_numbers(column))

    return max(filter(may_name, block.columns), key=evidence, default=None)


def _sides_in(columns: list[Column]) -> tuple[Column, Array] | None:
    """Return the column that says which nodes supply and which demand, with the side of each node."""
    for column in columns:
        if {1, -1} <= {side_of(cell) for cell in column.sample(2000)}:
            return column, np.array([side_of(cell) for cell in column.cells])
    return None


def _settle_amounts(
    block: Block, keyed: dict[str, tuple[Fit, Column]], spare: list[Column], reading: Reading
) -> None:
    """Keep one source of the amounts in `keyed`: the clearest heading, or else the block's title."""
    if "balance" in keyed and _DEMAND_IS_POSITIVE.search(str(keyed["balance"][1].heading)):
        keyed.setdefault("demand", keyed.pop("balance"))
    for vague, clearer in (("amount", ("supply", "demand", "balance")), ("balance", ("supply", "demand"))):
        fit = keyed.get(vague, [None])[0]
        others = [key for key in clearer if key in keyed]
        if fit is not None and others:
            if vague == "balance" and all(fit < keyed[key][0] for key in others):
                spare += [keyed.pop(key)[1] for key in others]
            else:
                spare.append(keyed.pop(vague)[1])
    side = titled_side(block, reading.choices)
    if side is None and "amount" not in keyed and _sides_in(spare):
        side = "amount"
    if side is None or keyed.keys() & {side, "supply", "demand", "balance"}:
        return
    numeric = [column for column in spare if reading.holds_values(column)]
    numeric = [column for column in numeric if NODES["amount"].fit(column.heading)] or numeric
    if vague_key := next((key for key in ("amount", "capacity") if key in keyed), None):
        keyed[side] = Fit.OTHER, keyed.pop(vague_key)[1]
    elif len(numeric) == 1:
        keyed[side] = Fit.OTHER, numeric[0]
        spare.remove(numeric[0])


def _drop_weak_match(keyed: dict[str, tuple[Fit, Column]], spare: list[Column], reading: Reading) -> None:
    """Drop a weak match such as "orders" for the demand if the supply has both signs, and vice versa."""
    if keyed.keys() >= {"supply", "demand"}:
        sure, unsure = sorted(SIGNS, key=lambda key: keyed[key][0])
        if keyed[unsure][0] > max(keyed[sure][0], Fit.USUAL):
            values = reading.values(keyed[sure][1], sure)
            if np.any(values.numbers < 0) and np.any(values.numbers > 0):
                spare.append(keyed.pop(unsure)[1])


def _entries(block: Block, names: Column, known: Collection[str]) -> tuple[Array, Array]:
    """Return masks of the rows that are nodes and of those that are totals. Any other row is a remark."""
    totals, has_numbers = np.zeros((2, len(block)), bool)
    for k in np.flatnonzero(names.filled)[-_LAST_ROWS:].tolist():
        totals[k] = is_total(names.cells[k]) and str(names.cells[k]) not in known
    for column in filter(holds_numbers, block.columns):
        has_numbers |= column.filled
    if len(block) > 2 and not names.filled[-1] and has_numbers[-1] and not block.sheet.is_frame:
        totals[-1] = True
    entries = ~totals & (names.filled | has_numbers)
    for k in np.flatnonzero(~entries).tolist():
        if cells := [cell for cell in block.row(k) if cell is not None]:
            names.place(k).warn(f"the row {brief(cells[0])} is not used")
    names[entries].require_filled()
    return entries, totals


def _require_distinct(ids: list[Id], column: Column) -> None:
    if len(set(ids)) < len(ids):
        first: dict[Id, int] = {}
        k = next(k for k, node in enumerate(ids) if first.setdefault(node, k) != k)
        raise column.place(k).error(f"duplicate node id {ids[k]!r}")


def read_node_list(
    block: Block, names: Column | list[Id], known: Collection[str], reading: Reading
) -> NodeData:
    """Read a list of nodes. `names` is its column of ids or, if it has none, the ids of its rows."""
    ledger = reading.ledger
    if isinstance(names, Column):
        if not names.across:
            require_aligned(block)
        entries, totals = _entries(block, names, known)
        ids, heading = names[entries].ids().tolist(), names.heading
        ledger.used(block, names, "node")
    else:
        entries, totals = np.ones(len(block), bool), np.zeros(len(block), bool)
        ids, heading = names, None
    ledger.found(block, counted(len(ids), "node"))
    _require_distinct(ids, block.columns[0][entries])

    whole = {column[entries]: column for column in block.columns if column is not names}
    keyed = reading.assign_keys(whole, node_vocabulary(reading.over_time, block.sheet.is_frame))
    spare = without_key(whole, keyed)
    _settle_amounts(block, keyed, spare, reading)
    _drop_weak_match(keyed, spare, reading)
    values = {key: reading.read_column(block, key, *found, of_nodes=True) for key, found in keyed.items()}

    amounts, sides = [values[key] for key in AMOUNT_KEYS if key in values], None
    if len(amounts) == 1 and not np.any(amounts[0].numbers < 0):
        if typed := _sides_in(spare):
            column, sides = typed
            spare.remove(column)
            ledger.used(block, column, "who supplies and who demands")
        elif "amount" in values and (said := [x for x in map(side_of, [heading, *block.all_titles]) if x]):
            sides = np.full(len(ids), said[0])
    if len(amounts) == 1 and block.sheet.is_frame and amounts[0].column.heading == "supply":
        # NaN is how pandas spells an empty cell, but here more likely a mistake.
        amounts[0].column.require_filled()
    for column in spare:
        ledger.unused(block, column)
    for found in amounts if totals.sum() == 1 else []:
        reading.compare_total(whole[found.column][totals], found)
    fits = {key: fit for key, (fit, _) in keyed.items()}
    return NodeData(block, ids, block.columns[0].rows[entries], values, fits, sides)
