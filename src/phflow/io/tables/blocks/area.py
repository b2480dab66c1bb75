"""A part of a sheet that is still to be cut into blocks, and how its header is told from its data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from phflow._common import Array
from phflow.io.tables.cells.numbers import NO_ROUTE, is_figure, is_name, is_number
from phflow.io.tables.cells.sheet import Sheet
from phflow.io.tables.cells.times import looks_like_a_time
from phflow.io.tables.choices import KEYS, Choices
from phflow.io.tables.headings import AMOUNTS, EDGES, ENDS, NODES, TIME, Fit, id_fit, key_of, stage_of

TITLE_ROWS = 30  # a header stands within so many rows of its block's top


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
    """Some rows and columns of a sheet, without those that are empty within it. Its rows count from 0."""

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

    def is_wordy(self, k: int) -> bool:
        """Return whether row k has only text, like a header. "Mill, x, x" is data: closed routes."""
        words = self.words(k)
        if any(is_figure(cell) or looks_like_a_time(cell) for cell in words):
            return False
        return len(words) < 3 or len(set(words[1:])) > 1 or str(words[1]).lower() not in NO_ROUTE

    def is_title(self, k: int) -> bool:
        return len(self.words(k)) == 1 and self.is_wordy(k)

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
        return self.is_wordy(k) or self.heading_count(k) - places >= max(len(self.numbers(k)), 1)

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
        if len(numbers) < 2 or not below or self.follows_gap(k + 1) or not self.is_wordy(k + 1):
            return False
        return all(below[j] is not None for j in numbers) and not self.heads_list(k + 1)

    @cached_property
    def first_data(self) -> int:
        """The first row with numbers or, if the top rows have none, the number of rows that were searched."""
        top = range(min(TITLE_ROWS, len(self)))
        return next((k for k in top if not self.is_wordy(k)), len(top))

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
