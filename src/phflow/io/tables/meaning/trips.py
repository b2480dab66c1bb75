"""Trips: a list with a row for each pair of nodes, or a matrix with a row for each origin."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, brief, counted, listing, number_text
from phflow.errors import InputError
from phflow.io import text
from phflow.io.account import Use
from phflow.io.tables.blocks.block import Block
from phflow.io.tables.cells.numbers import DASHES, holds_numbers, is_figure
from phflow.io.tables.cells.sheet import Column, Uncalculated, first_true
from phflow.io.tables.choices import flag
from phflow.io.tables.headings import ENDS, TRIP_AMOUNT, Fit, is_total, key_of, plain, words_of
from phflow.io.tables.meaning.edge_lists import entries_of
from phflow.io.tables.meaning.reading import Reading, Values, require_aligned, require_filled
from phflow.network.demand import Listed

Finder = Callable[[Any], Id]
_INITIALS = {"o": "from", "d": "to", "o zone": "from", "d zone": "to", "o zone id": "from", "d zone id": "to"}


def _end_named(heading: Any) -> str | None:
    return _INITIALS.get(plain(heading)) or key_of(heading, ENDS, Fit.HINT)


def trip_ends(block: Block) -> tuple[Column, Column] | None:
    """Return the columns of the origins and of the destinations if the block is a list; otherwise None."""
    ends = [[column for column in block.columns if _end_named(column.heading) == key] for key in ENDS]
    return (ends[0][0], ends[1][0]) if all(len(columns) == 1 for columns in ends) else None


def ids_by(find: Finder, column: Column) -> list[Id]:
    """Return the nodes or the edges that a column names."""
    require_filled(column)
    known: dict[Any, Id] = {}
    for k, cell in enumerate(cells := column.cells.tolist()):
        try:
            if isinstance(cell, Uncalculated):
                raise InputError(cell.fault)
            if not isinstance(cell, str | int | float) or cell not in known:
                known[cell] = find(cell)
        except InputError as error:
            raise InputError(f"{column.place(k)}: {error}") from None
    return [known[cell] for cell in cells]


def amounts_in(column: Column, reading: Reading) -> Array:
    """Return the amounts in a column. An empty cell or a dash is 0."""
    amounts, _ = reading.numbers.read(
        column, "the amount", otherwise=lambda cell: 0.0 if isinstance(cell, str) and cell in DASHES else None
    )
    if (k := first_true(amounts < 0)) is not None:
        raise InputError(f"{column.place(k)}: the amount must not be negative, but is {amounts[k]:g}")
    return np.nan_to_num(amounts)


def amount_column(block: Block, others: list[Column], reading: Reading) -> Column:
    """Return the column of amounts: the user's choice, one with such a heading, or the only numeric one."""
    chosen = [column for column in others if reading.choices.key_of(column, ["demand"])]
    named = [column for column in others if TRIP_AMOUNT.fit(column.heading)]
    candidates = chosen or named or [column for column in others if holds_numbers(column)]
    if len(candidates) != 1:
        names = [column.address for column in candidates]
        way = (
            "keep one"
            if block.sheet.is_frame or not names
            else f"choose one, as in {flag('demand', names[0])}"
        )
        fault = f"{listing(names)} may each be the amount; {way}" if names else "there is no column 'amount'"
        raise InputError(f"{block.place}: {fault}")
    if chosen:
        reading.choices.use("demand")
    elif not named:
        text.warn(f"{block.place}: the {candidates[0]} is read as the amount")
    return candidates[0]


def read_trip_list(
    block: Block, ends: tuple[Column, Column], find: Finder, reading: Reading, but: Column | None = None
) -> tuple[Listed, Array]:
    """Return the trips in a list, and the mask of the rows that hold them. The column `but` is skipped."""
    require_aligned(block)
    others = [column for column in block.columns if column not in (*ends, but)]
    column, (entries, totals) = amount_column(block, others, reading), entries_of(block, *ends)
    require_filled(column[entries])
    reading.numbers.consult([column])
    amounts = amounts_in(column[entries], reading)
    for k in np.flatnonzero(totals)[-1:].tolist():
        reading.compare_total(column[k : k + 1], Values(amounts, {}, column))
    trips = Listed.between(ids_by(find, ends[0][entries]), ids_by(find, ends[1][entries]), amounts)
    reading.ledger.found(block, f"a list of {counted(len(amounts), 'trip')}")
    for end, key in zip(ends, ("origin", "destination"), strict=True):
        reading.ledger.used(block, Use(str(end), key))
    reading.ledger.used(block, Use(str(column), "amount", "", f"total {number_text(amounts.sum())}"))
    for other in (other for other in others if other is not column):
        reading.ledger.unused(block, other)
    return trips, entries


def _notice_repeats(trips: Listed, rows: Column) -> None:
    """Warn of a pair of nodes that a file lists twice, since rows may have been pasted twice."""
    pairs = trips.origin * len(trips.places) + trips.destination
    again = np.setdiff1d(np.arange(len(pairs)), np.unique(pairs, return_index=True)[1])
    if len(again) and not rows.sheet.is_frame:
        k = int(again[0])
        origin, destination = trips.places[trips.origin[k]], trips.places[trips.destination[k]]
        text.warn(
            f"{rows.place(k)}: the trips from {origin!r} to {destination!r} are listed again, and add up"
        )


def _with_header(block: Block) -> list[Column]:
    """Return a matrix's columns. A first row of numbers is its header, unless the corner is a number too."""
    if block.has_header:
        return block.columns
    if len(block.columns) < 2 or is_figure(block.row(0)[0]):
        raise InputError(
            f"{block.place}: expected the header origin, destination, amount; "
            "or a matrix with the nodes above and to the left, and no number in its corner"
        )
    top = int(block.columns[0].rows[0])
    return [replace(column[1:], heading=column.cells[0], top=top) for column in block.columns]


def is_node(find: Finder, label: Any) -> bool:
    try:
        find(label)
    except InputError:
        return False
    return True


def _read_matrix(block: Block, find: Finder, reading: Reading) -> Listed:
    def is_sum(label: Any) -> bool:
        return is_total(label) and not is_node(find, label)

    require_aligned(block)
    labels, *columns = _with_header(block)
    kept = np.array([not is_sum(label) for label in labels.cells], dtype=bool)
    columns = [column[kept] for column in columns if not is_sum(column.heading)]
    try:
        above = [find(column.heading) for column in columns]
    except InputError as error:
        raise InputError(
            f"{block.place}: expected the columns origin, destination and amount, or a column for each "
            f"destination; {error}"
        ) from None
    left = ids_by(find, labels[kept])
    for names in (left, above):
        if len(set(names)) < len(names):
            name = next(name for k, name in enumerate(names) if name in names[:k])
            raise InputError(f"{block.place}: the matrix of trips has {brief(name)} twice")
    reading.numbers.consult(columns)
    table = np.array([amounts_in(column, reading) for column in columns]).reshape(len(above), len(left))
    reading.ledger.found(block, f"a matrix of trips, {len(left)} by {len(above)}")
    # As in "to \ from", the corner may say that the rows are the destinations.
    is_turned = _end_named(re.split(r"[/\\]", str(labels.heading))[0].strip()) == "to"
    rows = "destination" if is_turned else "origin"
    reading.ledger.used(
        block, Use(f"a row for each {rows}", "amount", "", f"total {number_text(table.sum())}")
    )
    column, row = np.nonzero(table)
    ends = (len(left) + column, row) if is_turned else (row, len(left) + column)
    return Listed([*left, *above], *ends, table[column, row])


def read_trips(block: Block, find: Finder, reading: Reading) -> Listed:
    # The columns of a matrix may be nodes called "source" and "sink".
    is_matrix = all(is_node(find, column.heading) for column in block.columns[1:])
    if is_matrix or (ends := trip_ends(block)) is None:
        return _read_matrix(block, find, reading)
    trips, entries = read_trip_list(block, ends, find, reading)
    _notice_repeats(trips, ends[0][entries])
    return trips


def is_titled_trips(block: Block) -> bool:
    """Return whether a block has a title such as "trips", "city_trips", "OD" or "Trip table"."""
    names = {"trip", "od", "o d", "origin destination"}
    titles = [" ".join(words_of(title)) for title in block.all_titles[-1:] + block.titles[:1]]
    bare = [re.sub(r" (table|matrix|list|pair|demand)$", "", title) for title in titles]
    return any(title in names or title.endswith((" trip", " od")) for title in bare)
