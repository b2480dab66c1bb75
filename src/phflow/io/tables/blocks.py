"""The second stage: cuts a sheet into blocks, each with its titles, its header and its row of units.

Empty rows and columns do not end a block, since people leave them inside tables too. A block ends where
another header begins below it, or where something with labels of its own stands beside it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.io.tables.cells.numbers import DASHES, NO_ROUTE, is_figure, is_name, is_number
from phflow.io.tables.cells.sheet import Column, Place, Sheet, column_letters, objects
from phflow.io.tables.cells.times import looks_like_a_time
from phflow.io.tables.cells.units import is_unit
from phflow.io.tables.choices import KEYS, Choices
from phflow.io.tables.headings import (
    AMOUNTS,
    EDGES,
    ENDS,
    NODES,
    TIME,
    TITLES,
    Fit,
    id_fit,
    key_of,
    plain,
    stage_of,
)

_NO_UNIT = DASHES | {"none", "unit", "units", "name", "text", "number", "id", "node"}
_ROLES = {"edges": "edges, edge, arcs, links", "nodes": "nodes, node", "series": "series, time series"}
TITLE_ROWS = 30  # a header stands within so many rows of its block's top
_WATCHED_ROWS = 1000  # further down a block, only an empty row can announce another


@dataclass(frozen=True, eq=False)
class Block:
    """A table on a sheet: columns of equal length under one header, with the titles above it."""

    sheet: Sheet
    columns: list[Column]  # of equal length: the rows that hold data, without the empty ones
    titles: list[Any]  # the nearest first
    has_header: bool
    extent: str  # such as "A3:F9"
    is_alone: bool = True  # on its sheet, so that the sheet's title is its own

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def place(self) -> Place:
        """The location of the header, or else of the first row, for messages."""
        return self.columns[0].place(None if self.has_header or not len(self) else 0)

    @property
    def all_titles(self) -> list[Any]:
        return [*self.titles, self.sheet.title] if self.is_alone and self.sheet.title else list(self.titles)

    @property
    def headings(self) -> list[Any]:
        return [column.heading for column in self.columns]

    @property
    def role(self) -> str | None:
        """What the user or the sheet's title says that it holds: "edges", "nodes", "series" or "trips"."""
        if not self.is_alone:  # it may be a few lines about the export
            return self.sheet.role if self.has_header else None
        titled = (role for role, titles in _ROLES.items() if plain(self.sheet.title) in titles.split(", "))
        return self.sheet.role or next(titled, None)

    def row(self, k: int) -> list[Any]:
        return [column.cells[k] for column in self.columns]

    def across(self, k: int, heading: Any, columns: Sequence[Column]) -> Column:
        """Return the cells of row k in these columns, as a Column that runs horizontally."""
        row = int(self.columns[0].rows[k])
        cells = objects([column.cells[k] for column in columns])
        filled = np.array([column.filled[k] for column in columns], bool)
        rows = np.full(len(columns), row)
        return Column(self.sheet, heading, cells, filled, rows, index=row, top=row, across=True)

    def transposed(self, labels: Column | None, corner: Any) -> Block:
        """Return the block transposed. `labels` becomes the header, and the header the column `corner`."""
        columns = [column for column in self.columns if labels is None or column.index > labels.index]
        across = [
            self.across(k, None if labels is None else labels.cells[k], columns) for k in range(len(self))
        ]
        if self.has_header:
            names, top = objects([column.heading for column in columns]), columns[0].top
            filled = np.array([name is not None for name in names])
            across.insert(
                0, replace(across[0], heading=corner, cells=names, filled=filled, index=top or 0, top=top)
            )
        return replace(self, columns=across)

    def __str__(self) -> str:
        return " ".join(filter(None, [self.sheet.name or self.sheet.title, self.extent]))


def _is_row_of_units(row: list[Any], below: list[Any]) -> bool:
    """Return whether a row gives units: it has text above the numbers `below`, and names no node."""
    if any(map(is_number, row)):
        return False
    above_numbers = [cell for cell, under in zip(row, below, strict=True) if is_number(under)]
    words, first = [cell for cell in above_numbers if isinstance(cell, str)], str(row[0]).lower()
    if row[0] is None or re.fullmatch("[ymdhs./: -]{5,}", first):  # such as yyyy-mm-dd
        return bool(words)
    # "Truck, load" is a node with a series.
    are_units = not DASHES.issuperset(words) and all(is_unit(word) or word in _NO_UNIT for word in words)
    return are_units and (first in _NO_UNIT or (is_unit(row[0]) and (len(first) > 1 or is_number(below[0]))))


def columns_under(
    header: list[Any], top: int | None, sheet: Sheet, rows: Array, indexes: Sequence[int]
) -> list[Column]:
    """Return the columns under a header in row `top`, without a row of units or repeats of the header."""
    units: list[Any] = [None] * len(indexes)
    if len(rows) > 1 and any(heading is not None for heading in header) and (top is None or rows[0] > top):
        first, second = (sheet.cells[row, indexes].tolist() for row in rows[:2])
        if _is_row_of_units(first, second):
            units, rows = first, rows[1:]
    if top is not None:
        repeats = rows
        for index, heading in zip(indexes, header, strict=True):
            repeats = repeats[sheet.cells[repeats, index] == heading]
        rows = np.setdiff1d(rows, repeats) if len(repeats) else rows
    return [
        sheet.column(index, rows, heading, top, unit if isinstance(unit, str) else "")
        for index, heading, unit in zip(indexes, header, units, strict=True)
    ]


def is_edge_header(cells: Sequence[Any], choices: Choices) -> bool:
    """Return whether a row names the ends of edges: "from" and "to", or such as "plant" and "customer"."""
    ends = [choices.named(cell, ENDS) or key_of(cell, ENDS, Fit.HINT) for cell in cells]
    stages = {
        {"from": -1, "to": 3}[end] if end else stage_of(cell) for cell, end in zip(cells, ends, strict=True)
    }
    return len(stages - {None}) > 1


def is_list_header(cells: Sequence[Any], choices: Choices) -> bool:
    """Return whether a row heads a list of edges, of times or of nodes."""
    words = [cell for cell in cells if isinstance(cell, str) and cell]
    if len(words) < 2:
        return False
    if is_edge_header(words, choices) or TIME.fit(words[0]) or choices.named(words[0], ["time"]):
        return True
    ids = [cell for cell in words if id_fit(cell) or choices.named(cell, ["node", "id"])]
    if not ids:
        return False
    data = [cell for cell in words if key_of(cell, NODES) or choices.named(cell, NODES)]
    # In "Plant, A, B, C" the B is a customer, but in "node, b" it is the supply.
    return any(len(cell) > 1 for cell in data) or len(ids) + len(data) == len(words)


def is_corner(cell: Any) -> bool:
    """Return whether a cell could be the top left corner of a matrix: "Plant", "From", "From \\ To"."""
    return bool(id_fit(cell) or key_of(cell, ENDS) or re.search(r"[/\\]", str(cell)))


def _first_filled(row: list[Any]) -> int:
    return next((j for j, cell in enumerate(row) if cell is not None), len(row))


class Area:
    """A part of a sheet that is still to be cut into blocks. Its rows that are not empty count from 0."""

    def __init__(self, sheet: Sheet, rows: Array, columns: Array, choices: Choices) -> None:
        filled = sheet.filled[:, columns][rows]
        self.sheet, self.choices = sheet, choices
        self.rows, self.columns = rows[filled.any(axis=1)], columns[filled.any(axis=0)]

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, rows: slice = slice(None), columns: slice = slice(None)) -> Area:
        return Area(self.sheet, self.rows[rows], self.columns[columns], self.choices)

    def row(self, k: int) -> list[Any]:
        return self.sheet.cells[self.rows[k], self.columns].tolist() if k < len(self) else []

    def words(self, k: int) -> list[Any]:
        """Return the filled cells of row k."""
        return [cell for cell in self.row(k) if cell is not None]

    def numbers(self, k: int) -> list[int]:
        """Return the columns in which row k has numbers."""
        return [j for j, cell in enumerate(self.row(k)) if is_number(cell)]

    def follows_gap(self, k: int) -> bool:
        return k > 0 and self.rows[k] > self.rows[k - 1] + 1

    def is_text(self, k: int) -> bool:
        """Return whether row k has only text, like a header. "Mill, x, x" is data: closed routes."""
        words = self.words(k)
        if any(is_figure(cell) or looks_like_a_time(cell) for cell in words):
            return False
        return len(words) < 3 or len(set(words[1:])) > 1 or str(words[1]).lower() not in NO_ROUTE

    def is_title(self, k: int) -> bool:
        return len(self.words(k)) == 1 and self.is_text(k)

    def heading_count(self, k: int) -> int:
        """Count the cells of row k that are known headings."""
        return sum(
            any(key_of(cell, vocabulary, Fit.HINT) for vocabulary in (ENDS, EDGES, NODES))
            or bool(id_fit(cell) or TIME.fit(cell) or self.choices.named(cell, KEYS))
            for cell in self.words(k)
            if isinstance(cell, str)
        )

    def heads_list(self, k: int) -> bool:
        """Return whether row k heads a list: "from, to, cost, 2026" does, but "Plant, Shop, 4" is an edge."""
        if not is_list_header(self.row(k), self.choices):
            return False
        places = sum(stage_of(cell) is not None for cell in self.words(k))
        return self.is_text(k) or self.heading_count(k) - places >= max(len(self.numbers(k)), 1)

    def heads_edges(self, k: int | None) -> bool:
        return k is not None and is_edge_header(self.row(k), self.choices)

    def coverage(self, k: int) -> float:
        """Return the share of the numbers in the next data row that stand under filled cells of row k."""
        row, ahead = self.row(k), [j for j in range(k + 1, k + 4) if self.numbers(j)]
        if not ahead:
            return 0.0
        widest = next((j for j in ahead if len(self.words(j)) > 1), ahead[0])
        below, first = self.numbers(widest), _first_filled(self.row(widest))
        if len(below) > 1 and row[first] is None:
            below = [j for j in below if j != first]  # the labels may be numbers
        return sum(row[j] is not None for j in below) / len(below)

    def numbers_its_columns(self, k: int, surely: bool = False) -> bool:
        """Return whether row k is a header despite its numbers, as ", 1, 2, 3" or "Plant, 1, 2, Supply" is.

        `surely` asks for stronger evidence.
        """
        row, places, corner = self.row(k), self.numbers(k), _first_filled(self.row(k + 1))
        below = self.numbers(k + 1) or (self.numbers(k + 2) if self.is_title(k + 1) else [])
        names = [row[j] for j in below if j > corner and is_name(row[j])]
        if any(key_of(name, AMOUNTS) for name in names):
            return True
        labels = [str(row[j]) for j in places]
        if not labels or len(set(labels)) < len(labels) or not all(map(str.isdecimal, labels)):
            return False
        if corner >= places[0] or not below:
            return False
        if len(names) > len(labels):
            return True
        counts_up = len(labels) > 1 and all(int(x) == int(labels[0]) + n for n, x in enumerate(labels))
        if row[corner] is None:
            return counts_up or not surely
        if is_corner(row[corner]) and len(labels) + len(names) > 1 and (names or places[0] == corner + 1):
            return counts_up or not surely or id_fit(row[corner]) in (Fit.USUAL, Fit.HINT)
        return counts_up and not surely and len(labels) > 2 and int(labels[0]) <= 1

    def is_margin_on_top(self, k: int) -> bool:
        """Return whether row k is a margin of numbers, such as demands, right above a matrix's header."""
        numbers, below = self.numbers(k), self.row(k + 1)
        if len(numbers) < 2 or not below or self.follows_gap(k + 1) or not self.is_text(k + 1):
            return False
        return all(below[j] is not None for j in numbers) and not self.heads_list(k + 1)

    @cached_property
    def first_data(self) -> int:
        """The first row with numbers or, if the top rows have none, the number of rows that were searched."""
        top = range(min(TITLE_ROWS, len(self)))
        return next((k for k in top if not self.is_text(k)), len(top))

    @cached_property
    def margin_on_top(self) -> int | None:
        return self.first_data if self.is_margin_on_top(self.first_data) else None

    @cached_property
    def header(self) -> int | None:
        """The header row: one that heads a list, or else the row above the data with the best `coverage`."""
        if self.margin_on_top is not None:
            return self.margin_on_top + 1
        data = self.first_data
        for k in range(min(data + 1, len(self))):
            if self.heads_list(k):
                return k
        if data == min(TITLE_ROWS, len(self)):
            return next((k for k in range(data) if len(self.words(k)) > 1), None)
        covering = [k for k in range(data) if self.coverage(k) > 0.5]
        # Right under a full header, "Mill, 1, 2, 3" is a row of costs.
        is_headed = data - 1 in covering and self.coverage(data - 1) == 1 and not self.follows_gap(data)
        is_entry = is_headed and sum(map(is_name, self.row(data))) == 1 and is_name(self.words(data)[0])
        if not is_entry and self.numbers_its_columns(data, surely=bool(covering)):
            return data
        return max(
            covering,
            key=lambda k: (self.coverage(k), self.heading_count(k), len(self.words(k)), -k),
            default=None,
        )


def _opens_block(area: Area, k: int, is_below_list: bool) -> bool:
    """Return whether row k is the header of another block, or the title of one that has no header."""
    is_titled = area.is_title(k - 1)
    is_set_off = area.follows_gap(k) or (is_titled and (area.follows_gap(k - 1) or area.is_title(k - 2)))
    if not area.is_text(k):
        may_be_entry = is_below_list and not is_titled and area.row(k)[0] is not None
        return (is_set_off or is_titled) and area.numbers_its_columns(k, surely=may_be_entry)
    words = area.words(k)
    if area.heads_list(k):  # inside a list, "Source, Sink" may be an edge
        return is_set_off or not is_below_list or area.heading_count(k) == len(words) > 2
    is_telling_title = len(words) == 1 and key_of(words[0], TITLES, Fit.LOOSE)
    if is_telling_title and area.follows_gap(k) and area.numbers(k + 1):
        return not area.numbers_its_columns(k + 1)
    is_close = area.numbers(k + 1) or len(area.words(k + 1)) == 1 or all(map(is_unit, area.words(k + 1)))
    if not is_close or area.coverage(k) <= 0.5:
        return False
    if is_below_list:  # an entry of a list may have no numbers, as in "town, load"
        return is_set_off and (area.row(k)[0] is None or is_titled or area.heading_count(k) > 0)
    return len(words) > 1 or area.follows_gap(k)


def _first_title(area: Area, header: int, least: int, is_below_list: bool) -> int:
    """Return the row where the titles above a header begin. Below a list, an empty row must precede them."""
    top = header
    while top > least and area.is_text(top - 1) and len(area.words(top - 1)) <= 3 - 2 * is_below_list:
        top -= 1
    return next((k for k in range(top, header) if area.follows_gap(k)), header) if is_below_list else top


def _cut_horizontally(area: Area) -> Iterator[Area]:
    """Cut an area horizontally, above each header and its titles."""
    gaps = np.flatnonzero(np.diff(area.rows) > 1) + 1
    start, k = 0, 0
    list_header: list[Any] | None = None
    data: int | None = None  # the first row of data since `start`
    while k < len(area):
        is_repeat = area.row(k) == list_header and not area.is_title(k - 1)
        is_under_margin = data == k - 1 and list_header is None and area.is_margin_on_top(k - 1)
        may_open = not is_repeat and not is_under_margin
        if data is not None and may_open and _opens_block(area, k, bool(list_header)):
            has_margin = not list_header and area.follows_gap(k - 1) and area.is_margin_on_top(k - 1)
            top = _first_title(area, k - has_margin, data + 1, bool(list_header))
            yield area.part(rows=slice(start, top))
            start, list_header, data = top, None, None
        most_text_rows = 2 if list_header else TITLE_ROWS  # a list may have no numbers at all
        if data is None and list_header is None and area.heads_list(k):
            list_header = area.row(k)
        elif data is None and (not area.is_text(k) or k > start + most_text_rows):
            data = k
        k += 1
        if k > start + _WATCHED_ROWS:
            following = np.searchsorted(gaps, k - 2)  # two titles may stand between the gap and the header
            k = max(k, int(gaps[following])) if following < len(gaps) else len(area)
    yield area.part(rows=slice(start, None)) if start else area


def _has_own_labels(area: Area) -> bool:
    """Return whether an area has a title or a column of row labels, so that it can stand alone."""
    if len(area.columns) > 1 and area.is_title(0) and area.header is None:
        return True
    firsts = [area.row(k)[0] for k in range(TITLE_ROWS) if area.numbers(k) and k != area.header]
    if area.header is not None and len(area.columns) > 1:
        corner = area.row(area.header)[0]
        if corner is None or id_fit(corner) or not area.is_text(area.header):
            return bool(firsts)  # they may be numbers
    return 2 * sum(map(is_name, firsts)) > len(firsts)


def _stands_apart(left: Area, right: Area) -> bool:
    """Return whether the area right of an empty column is a block of its own, apart from the left one."""
    shared = int(np.isin(right.rows, left.rows).sum())
    fits_in, is_beside = shared == len(right), 2 * shared > len(right)
    if len(left.columns) == 1:
        return not is_beside  # the labels of the right one, or a mere note
    if right.header is not None and right.heads_list(right.header):
        is_left_list = left.header is not None and left.heads_list(left.header)
        return is_left_list or not right.heads_edges(right.header) or not fits_in
    if not any(map(right.numbers, range(TITLE_ROWS))):
        return not fits_in  # a column of remarks, or a note
    if not _has_own_labels(right):
        return not is_beside
    if left.header is None or right.header is None or not fits_in:
        return True
    if left.rows[left.header] != right.rows[right.header] or right.row(right.header)[0] is None:
        return True
    if not any(map(left.numbers, range(TITLE_ROWS))):
        return not is_edge_header(left.row(left.header) + right.row(right.header), left.choices)
    # "from, to, , mode, capacity" is one list; but nodes beside their edges are another.
    names = {str(cell) for k in range(_WATCHED_ROWS) for cell in left.words(k)}
    labels = {str(cell) for k in range(right.header, TITLE_ROWS) for cell in right.words(k)[:2]}
    return (
        not left.heads_edges(left.header)
        or not names.isdisjoint(filter(is_name, labels))
        or bool(id_fit(right.row(right.header)[0]))
    )


def _cut_vertically(area: Area) -> Iterator[Area]:
    """Cut an area vertically, at the empty columns that separate blocks."""
    cuts = [*(np.flatnonzero(np.diff(area.columns) > 1) + 1).tolist(), len(area.columns)]
    start = 0
    for n, (cut, end) in enumerate(pairwise(cuts)):
        left, right = area.part(columns=slice(start, cut)), area.part(columns=slice(cut, end))
        if end == cut + 1 < len(area.columns) and any(map(id_fit, right.words(0) + right.words(1))):
            right = area.part(columns=slice(cut, cuts[n + 2]))  # a column of names belongs to what follows it
        if _stands_apart(left, right):
            yield left
            start = cut
    yield area.part(columns=slice(start, None)) if start else area


def _cut_touching_lists(area: Area) -> list[Area]:
    """Split two lists without a gap, as "plant, supply, shop, demand" or "from, to, cost, node, supply"."""
    header = [] if area.header is None else area.row(area.header)
    if len(header) == 4 and all(map(id_fit, header[::2])) and all(key_of(x, AMOUNTS) for x in header[1::2]):
        return [area.part(columns=slice(2)), area.part(columns=slice(2, None))]
    for j, heading in enumerate(header):
        names_nodes = id_fit(heading) == Fit.USUAL and not key_of(heading, EDGES)
        opens_list = names_nodes and any(key_of(other, NODES) for other in header[j + 1 :])
        if opens_list and is_edge_header(header[:j], area.choices):
            return [area.part(columns=slice(j)), area.part(columns=slice(j, None))]
    return [area]


def _cut(area: Area) -> Iterator[Area]:
    for band in _cut_horizontally(area):
        pieces = [piece for apart in _cut_vertically(band) for piece in _cut_touching_lists(apart)]
        for piece in pieces:
            yield from _cut(piece) if len(pieces) > 1 else [piece]


def _block(area: Area) -> Block:
    """Return an area as a block. The cells above its header, or above its first numbers, are its titles."""
    sheet, header = area.sheet, area.header
    first = next(k for k in (area.margin_on_top, header, area.first_data % len(area)) if k is not None)
    titles = [cell for k in reversed(range(first)) for cell in area.words(k)]
    body = area.part(rows=slice(first, None)) if first else area
    corners = zip(body.columns[[0, -1]].tolist(), body.rows[[0, -1]].tolist(), strict=True)
    extent = ":".join(f"{column_letters(column)}{sheet.lines[row]}" for column, row in corners)
    headings, top, rows = [None] * len(body.columns), None, body.rows
    if header is not None:
        headings, top = body.row(header - first), int(area.rows[header])
        rows = np.delete(rows, header - first)
    columns = columns_under(headings, top, sheet, rows, body.columns.tolist())
    return Block(sheet, columns, titles, header is not None, extent)


def find_blocks(sheet: Sheet, choices: Choices) -> list[Block]:
    if not sheet.filled.any():
        return []
    rows, columns = (np.arange(size) for size in sheet.cells.shape)
    blocks = [_block(area) for area in _cut(Area(sheet, rows, columns, choices))]
    # A note or a few lines about the export do not count.
    tables = [block for block in blocks if block.has_header] or blocks
    return [replace(block, is_alone=tables == [block] or len(blocks) == 1) for block in blocks]
