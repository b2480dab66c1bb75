"""Where one block ends and the next begins.

Empty rows and columns do not end a block, since people leave them inside tables too. A block ends where
another header begins below it, or where something with labels of its own stands beside it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from phflow.io.tables.blocks.area import TITLE_ROWS, Area, is_edge_header
from phflow.io.tables.blocks.block import Block, columns_under
from phflow.io.tables.cells.numbers import is_name
from phflow.io.tables.cells.sheet import Sheet, column_letters
from phflow.io.tables.cells.units import is_unit
from phflow.io.tables.choices import Choices
from phflow.io.tables.headings import AMOUNTS, EDGES, NODES, TITLES, Fit, id_fit, key_of

_WATCHED_ROWS = 1000  # further down a block, only an empty row can announce another


def _opens_block(area: Area, k: int, is_below_list: bool) -> bool:
    """Return whether row k is the header of another block, or the title of one that has no header."""
    is_titled = area.is_title(k - 1)
    is_set_off = area.follows_gap(k) or (is_titled and (area.follows_gap(k - 1) or area.is_title(k - 2)))
    if not area.is_wordy(k):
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
    while top > least and area.is_wordy(top - 1) and len(area.words(top - 1)) <= 3 - 2 * is_below_list:
        top -= 1
    return next((k for k in range(top, header) if area.follows_gap(k)), header) if is_below_list else top


def _stacked(area: Area) -> Iterator[Area]:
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
        most_wordy_rows = 2 if list_header else TITLE_ROWS  # a list may have no numbers at all
        if data is None and list_header is None and area.heads_list(k):
            list_header = area.row(k)
        elif data is None and (not area.is_wordy(k) or k > start + most_wordy_rows):
            data = k
        k += 1
        if k > start + _WATCHED_ROWS:
            following = np.searchsorted(gaps, k - 2)  # two titles may stand between the gap and the header
            k = max(k, int(gaps[following])) if following < len(gaps) else len(area)
    yield area.part(rows=slice(start, None)) if start else area


def _has_own_labels(area: Area) -> bool:
    if len(area.columns) > 1 and area.is_title(0) and area.header is None:
        return True
    firsts = [area.row(k)[0] for k in range(TITLE_ROWS) if area.numbers(k) and k != area.header]
    if area.header is not None and len(area.columns) > 1:
        corner = area.row(area.header)[0]
        if corner is None or id_fit(corner) or not area.is_wordy(area.header):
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


def _side_by_side(area: Area) -> Iterator[Area]:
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


def _touching(area: Area) -> list[Area]:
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


def _cut_up(area: Area) -> Iterator[Area]:
    for band in _stacked(area):
        pieces = [piece for apart in _side_by_side(band) for piece in _touching(apart)]
        for piece in pieces:
            yield from _cut_up(piece) if len(pieces) > 1 else [piece]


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
    blocks = [_block(area) for area in _cut_up(Area(sheet, rows, columns, choices))]
    # A note or a few lines about the export do not count.
    tables = [block for block in blocks if block.has_header] or blocks
    return [replace(block, is_alone=tables == [block] or len(blocks) == 1) for block in blocks]
