"""Finds the layout of a matrix: which rows and columns are its body, and which are margins around it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phflow._common import Id
from phflow.io.tables.blocks import Block, is_corner
from phflow.io.tables.cells.numbers import NO_ROUTE, RELATIONS, STAND_INS, is_figure, is_number
from phflow.io.tables.cells.sheet import Column, column_letters, id_of
from phflow.io.tables.choices import Choices
from phflow.io.tables.headings import AMOUNTS, ENDS, NODES, Fit, best_key, is_total, key_of

# What a row or a column of the block is, unless it is a margin under one of the keys of AMOUNTS.
_BODY, TOTAL, UNNAMED, _RELATION, _REMARK = "body", "total", "unnamed", "relation", "remark"
_AT_MOST = {"<=", "≤", "=<", "<"}


@dataclass(eq=False)
class Line:
    """A row or a column of a block, and what it holds. A margin has a number for each column, or each row."""

    column: Column
    kind: str  # for a margin: a key of AMOUNTS, TOTAL or UNNAMED
    fit: Fit = Fit.OTHER
    at_most: bool = False  # it follows a "<="


@dataclass(frozen=True, eq=False)
class Matrix:
    block: Block
    rows: list[Id] | None  # None where the block has no labels
    columns: list[Id] | None
    body: list[Column]
    margins: list[Line]
    titles: list[Any]  # the nearest first
    labels: Column | None  # the column that names the rows
    remarks: list[Column]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.body[0]) if self.body else 0, len(self.body)

    @property
    def corner(self) -> Any:
        return None if self.labels is None else self.labels.heading

    @property
    def extent(self) -> str:
        """The cell range of the body, such as "B2:E4"."""
        ends = (self.body[0], 0), (self.body[-1], -1)
        return ":".join(f"{column_letters(c.index)}{c.sheet.lines[c.rows[k]]}" for c, k in ends)

    def names_along(self, margin: Line) -> list[Id]:
        return (self.columns if margin.column.across else self.rows) or []

    def with_last_as_margin(self, across: bool) -> Matrix:
        """Return the matrix with its last row (if `across`) or its last column as an unnamed margin."""
        rows, columns = self.rows or [], self.columns or []
        if across:
            row = replace(self.block, columns=self.body).across(-1, rows[-1] if rows else None, self.body)
            smaller = replace(self, rows=rows[:-1] or None, body=[column[:-1] for column in self.body])
        else:
            row, smaller = self.body[-1], replace(self, columns=columns[:-1] or None, body=self.body[:-1])
        kept = [m if m.column.across == across else replace(m, column=m.column[:-1]) for m in self.margins]
        return replace(smaller, margins=[*kept, Line(row, UNNAMED)])


def _is_label(cell: Any) -> bool:
    return isinstance(cell, str) and not is_figure(cell)


def _label_column(block: Block, known: Collection[str]) -> Column | None:
    """Return the column of row labels. Usually it is the first, but a margin or a caption may precede it."""

    def label_count(column: Column) -> int:
        cells = {cell for cell in column.sample(2000) if _is_label(cell)}
        return len(cells if column is first else {cell for cell in cells if cell.lower() not in NO_ROUTE})

    first = block.columns[0]
    may_be_labels = [
        c
        for c in block.columns[1:3]
        if c.heading is None or is_corner(c.heading) or not is_corner(first.heading)
    ]
    best = max([first, *may_be_labels], key=label_count)
    if 2 * label_count(best) > len(block) - (best is first):
        return best
    # The labels may be numbers.
    if not block.has_header:
        return first if label_count(first) else None
    if first.heading is None or is_corner(first.heading) or label_count(first):
        return first
    names = {str(cell) for cell in first.sample(2000)}
    return first if len(names) == len(block) and all(name in known for name in names) else None


def _classified(columns: Sequence[Column], choices: Choices, known: Collection[str]) -> list[Line]:
    """Classify each row, or each column, as part of the body, a margin, a total, a relation or a remark."""
    found = [best_key(c.heading, AMOUNTS) if isinstance(c.heading, str) else None for c in columns]
    counts = Counter(pair[1] for pair in found if pair)
    has_labels = any(c.heading is not None for c in columns if not key_of(c.heading, AMOUNTS))
    lines, follows_at_most = [], False
    for column, pair in zip(columns, found, strict=True):
        heading, cells, fit = column.heading, column.sample(), Fit.OTHER
        figures = sum(is_number(cell) or str(cell).lower() in STAND_INS for cell in cells)
        is_node = str(heading) in known
        # "Weekly demand" is a margin, but "Demand point 1" and "Demand point 2" are nodes.
        is_clear = pair is not None and (pair[0] <= Fit.OTHER or counts[pair[1]] == 1)
        if chosen := choices.key_of(column, ("supply", "demand")):
            kind, fit = chosen, Fit.CHOSEN
        elif cells and all(isinstance(cell, str) and cell in RELATIONS for cell in cells):
            kind = _RELATION
        elif 2 * figures < len(cells) or (not cells and heading is None):
            kind = _REMARK
        elif pair and (pair[0] == Fit.USUAL or (is_clear and not is_node)):
            fit, kind = pair
            kind = _REMARK if choices.denies(kind) else kind
        elif is_total(heading) and not is_node:
            kind = TOTAL
        elif heading is None:
            kind = UNNAMED if has_labels else _BODY
        else:
            is_amount = len(str(heading)) > 2 and key_of(heading, NODES) in ("amount", "balance")
            kind = UNNAMED if is_amount and not is_node else _BODY
        lines.append(Line(column, kind, fit, follows_at_most))
        follows_at_most = any(isinstance(cell, str) and cell in _AT_MOST for cell in cells)
    for k in (k for k, line in enumerate(lines) if line.kind == _RELATION):  # "shipped <= limit"
        if k > 0 and lines[k - 1].fit > Fit.CHOSEN:
            lines[k - 1].kind, lines[k - 1].fit = TOTAL, Fit.OTHER
        if k + 1 < len(lines) and lines[k + 1].kind in (_BODY, TOTAL):
            lines[k + 1].kind = UNNAMED
    return lines


def _row_label(block: Block, k: int, labels: Column | None) -> Any:
    """Return the label of row k. That of a margin, such as "demand", may stand in another column."""
    own = None if labels is None else labels.cells[k]
    if _is_label(own):
        return own
    # Under a heading such as "Type", the word "demand" describes a numbered node.
    cells = [
        c.cells[k] for c in block.columns if own is None or c.heading is None or key_of(c.heading, AMOUNTS)
    ]
    words = (cell for cell in cells if _is_label(cell) and (key_of(cell, AMOUNTS) or is_total(cell)))
    return next(words, own)


def _body_runs(lines: list[Line]) -> list[list[int]]:
    """Return the indices of the body, split where its labels start again, as for a plan beside its costs."""
    places = [k for k, line in enumerate(lines) if line.kind == _BODY]
    names = [lines[k].column.heading for k in places]
    starts = [0, *(k for k in range(2, len(names)) if names[0] is not None and names[k : k + 2] == names[:2])]
    return [places[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]


def _margins(lines: list[Line], part: list[int]) -> list[Line]:
    """Return the margins among these lines, each cut down to the cells in `part`."""
    cells = np.array(part, int)
    return [replace(x, column=x.column[cells]) for x in lines if x.kind in (*AMOUNTS, TOTAL, UNNAMED)]


def _names(lines: Sequence[Column]) -> list[Id] | None:
    if any(line.heading is None for line in lines):
        return None
    return [id_of(line.heading, line.sheet.is_frame) for line in lines]


def with_names(matrix: Matrix, transposed: bool = False) -> Matrix:
    """Return the matrix with names such as "supplier 1" where it has no labels. Refuse repeated labels."""
    kinds = ("customer", "supplier") if transposed else ("supplier", "customer")
    rows, columns = (
        names or [f"{kind} {k + 1}" for k in range(count)]
        for names, kind, count in zip((matrix.rows, matrix.columns), kinds, matrix.shape, strict=True)
    )
    for names, kind in ((rows, "rows"), (columns, "columns")):
        if len(set(names)) < len(names):
            name, count = Counter(names).most_common(1)[0]
            raise matrix.block.place.error(f"{count} {kind} are called {name!r}")
    return replace(matrix, rows=rows, columns=columns)


def _titles_above(block: Block, first: int, last: int) -> list[Any]:
    """Return the titles in the two rows above the header, between the sheet's columns `first` and `last`."""
    top = block.columns[0].top or 0
    cells = block.sheet.cells[max(top - 2, 0) : top, first : last + 1]
    return [cell for row in cells[::-1].tolist() for cell in row if cell is not None]


def as_matrices(block: Block, choices: Choices, known: Collection[str]) -> list[Matrix]:
    """Return a block as a matrix, or as several if its labels repeat. `known` holds the names of nodes."""
    labels = _label_column(block, known)
    columns = _classified([column for column in block.columns if column is not labels], choices, known)
    for line in columns:
        if labels is not None and line.column.index < labels.index and line.kind == _BODY:
            line.kind = _REMARK  # such as the number of each row
    body = [line.column for line in columns if line.kind == _BODY]
    across = [block.across(k, _row_label(block, k, labels), body) for k in range(len(block))]
    rows, is_past_margin = _classified(across, choices, known), False
    amounts = [line.column.filled for line in columns if line.kind in AMOUNTS]
    for k, (line, row) in enumerate(zip(rows, across, strict=True)):
        has_amount = any(filled[k] for filled in amounts)
        is_short = 2 * row.filled.sum() <= len(row) if is_past_margin else not row.filled.any()
        if line.kind == _BODY and is_short and not has_amount and str(row.heading) not in known:
            line.kind = _REMARK
        is_past_margin |= line.kind in (*AMOUNTS, TOTAL) and k > 0
    row_runs, column_runs = _body_runs(rows), _body_runs(columns)
    remarks = [line.column for line in columns + rows if line.kind == _REMARK]
    corner = None if labels is None else labels.heading
    found: list[Matrix] = []
    for run in row_runs:
        titles = [corner, *(title for title in block.all_titles if not key_of(title, ENDS))]
        if run is not row_runs[0]:
            titles = [across[run[0] - 1].heading] if rows[run[0] - 1].kind == _REMARK else []
        left = block.columns[0].index
        for part in ([columns[j].column for j in places] for places in column_runs):
            if len(column_runs) > 1:
                titles, left = _titles_above(block, left, part[-1].index), part[-1].index + 1
            matrix = Matrix(
                block,
                rows=_names([across[k] for k in run]),
                columns=_names(part),
                body=[column[np.array(run, int)] for column in part],
                margins=_margins(columns, run) + _margins(rows, [body.index(column) for column in part]),
                titles=[title for title in titles if title is not None],
                labels=labels,
                remarks=[] if found else remarks,
            )
            found.append(matrix)
    return found
