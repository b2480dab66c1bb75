"""Tells matrices from lists of nodes, mostly by whether their labels are names of nodes, and reads both.

They are read together, since each may need the labels of the others.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Id, brief
from phflow.errors import InputError
from phflow.io.tables.blocks import Block
from phflow.io.tables.cells.numbers import holds_numbers
from phflow.io.tables.cells.sheet import Column
from phflow.io.tables.choices import KEYS, Choices, flag
from phflow.io.tables.headings import AMOUNTS, EDGES, NODES, Fit, id_fit, is_total, key_of
from phflow.io.tables.meaning.edge_lists import Routes, ends_of
from phflow.io.tables.meaning.margins import Matrix, as_matrices, with_names
from phflow.io.tables.meaning.matrices import MATRIX_KEYS, read_matrices
from phflow.io.tables.meaning.node_lists import NodeData, id_column, read_node_list, titled_side
from phflow.io.tables.meaning.reading import Reading

_MOST_LABELS = 2000  # of a long block, so many tell which names are nodes


def _keys_in(block: Block, titles: Iterable[Any] = ()) -> set[str]:
    words = [*titles, *block.headings]
    keys = {key_of(word, vocabulary) for word in words for vocabulary in (MATRIX_KEYS, NODES)}
    return {key for key in keys if key}


def redundant_blocks(blocks: list[Block], choices: Choices) -> list[Block]:
    """Return the blocks of a workbook to ignore, because the sheets "edges" and "nodes" give their keys."""
    edges, nodes = (
        {key for block in blocks if block.role == role for key in _keys_in(block)}
        for role in ("edges", "nodes")
    )
    has_amounts = not nodes.isdisjoint(("supply", "demand", "balance"))

    def is_aside(block: Block) -> bool:
        if block.sheet.delimiter or block.sheet.is_frame or block.sheet.is_chosen or block.role:
            return False
        names = [*block.all_titles, *block.headings]
        if any(choices.named(name, KEYS) for name in names):
            return False
        keys = _keys_in(block, block.all_titles)
        if ends_of(block, choices):
            return not keys or not keys.isdisjoint(edges)
        return has_amounts and (not keys or not keys.isdisjoint(edges | nodes))

    return list(filter(is_aside, blocks)) if "cost" in edges else []


def _labels(block: Block) -> set[str]:
    if len(block.columns) == 1:
        return set()
    columns = [c for c in block.columns[:3] if c is block.columns[0] or not holds_numbers(c)]
    return {str(cell) for column in columns for cell in column.sample(_MOST_LABELS)}


def _is_plain_list(block: Block) -> bool:
    """Return whether a block has a column of node ids, and known headings above all its numbers."""
    headings = [
        column.heading for column in block.columns if holds_numbers(column) or not column.filled.any()
    ]
    has_ids = any(id_fit(column.heading) == Fit.USUAL for column in block.columns)
    return has_ids and all(key_of(heading, NODES) or id_fit(heading) for heading in headings)


def _is_node_heading(name: Id) -> bool:
    """Return whether a name is a heading of node data. A single letter, such as B, more likely is a node."""
    return key_of(name, NODES) is not None and len(str(name)) > 1


def _is_transposed_list(block: Block, matrix: Matrix, known: Collection[str]) -> bool:
    """Return whether a block lists nodes from left to right, with a row for each of their attributes."""
    if len(matrix.body) < 2 or any(str(name) in known for name in matrix.rows or ()):
        return False
    if not matrix.shape[0] or (matrix.rows and all(map(_is_node_heading, matrix.rows))):
        return True
    return len(block) == 1 and not any(margin.kind in AMOUNTS for margin in matrix.margins)


def _is_matrix(matrix: Matrix, known: Collection[str], choices: Choices) -> bool:
    """Return whether a block is a matrix, judging by a row of demands, its title, or nodes as headings."""
    if not min(matrix.shape):
        return False
    if any(margin.column.across and margin.kind in AMOUNTS for margin in matrix.margins):
        return True
    titles = [title for title in matrix.titles if title is not matrix.corner][:1]
    is_titled = any(
        choices.named(t, MATRIX_KEYS) or key_of(t, MATRIX_KEYS, Fit.LOOSE) == "cost" for t in titles
    )
    if matrix.columns is None:
        has_other_key = len(matrix.body) > 2 and any(key_of(title, MATRIX_KEYS) for title in titles)
        return len(matrix.body) > 1 and (is_titled or has_other_key)
    own = {str(name) for name in matrix.rows or ()}
    if 2 * sum(str(name) in known or str(name) in own for name in matrix.columns) > len(matrix.columns):
        return True
    may_be_list = _may_be_edge_list(matrix) or any(map(_is_node_heading, matrix.columns))
    return is_titled and len(matrix.body) > 1 and not may_be_list


def _names_in(block: Block, matrix: Matrix | None) -> set[str]:
    """Return those labels of a block that must be names of nodes, if the block is about nodes at all."""
    if matrix is None:
        return _labels(block)
    names = set() if matrix.rows is None and len(block.columns) > 2 else _labels(block)
    is_across = len(block) == 1 or any(margin.column.across for margin in matrix.margins)
    if is_across or any(key_of(title, MATRIX_KEYS, Fit.LOOSE) == "cost" for title in matrix.titles[:2]):
        names |= {str(name) for name in matrix.columns or () if len(matrix.body) > 1}
    return names


def _classify_blocks(
    blocks: list[Block], ends: set[str], choices: Choices
) -> tuple[list[Matrix], list[Block]]:
    """Return the matrices, and the blocks that may be lists of nodes. `ends` are known node names."""

    def is_surely_list(block: Block) -> bool:
        is_said = block.role == "nodes" and not ends.isdisjoint(_labels(block))
        return is_said or _is_plain_list(block) or (len(block) > _MOST_LABELS and bool(ends))

    first_guess = {
        block: None if is_surely_list(block) else as_matrices(block, choices, ends)[0] for block in blocks
    }
    names = {block: _names_in(block, matrix) for block, matrix in first_guess.items()}
    found: list[Matrix] = []
    lists, doubtful = [], []
    for block in blocks:
        known = ends.union(*(theirs for other, theirs in names.items() if other is not block))
        matrices = []
        if first_guess[block]:
            # A margin's word is a label too, and stands in other blocks without being a node.
            known = {name for name in known if name in ends or not _is_margin_word(name)}
            matrices = as_matrices(block, choices, known)
        if matrices and _is_transposed_list(block, matrices[0], known):
            corner = matrices[0].corner
            lists.append(block.transposed(matrices[0].labels, corner if id_fit(corner) else "node"))
        elif not matrices or block.role == "nodes":
            lists.append(block)
        elif _is_matrix(matrices[0], known, choices):
            found += matrices
        else:
            doubtful.append(matrices)
    has_edges = bool(ends or found)
    for matrix, *twins in doubtful:
        # Without any other edges, a rectangle of numbers can only be their costs.
        may_be_costs = min(matrix.shape) > 1 and not _may_be_edge_list(matrix)
        if may_be_costs and not has_edges and not titled_side(matrix.block, choices):
            found += [matrix, *twins]
        else:
            lists.append(matrix.block)
    return found, lists


def _is_margin_word(name: str) -> bool:
    return is_total(name) or key_of(name, AMOUNTS, Fit.LOOSE) is not None


def _may_be_edge_list(matrix: Matrix) -> bool:
    """Return whether a matrix may be a list of edges with unknown headings, as when its row names repeat."""
    names = matrix.rows or []
    has_keys = any(
        key_of(name, EDGES, Fit.LOOSE) in ("cost", "capacity") and len(str(name)) > 3
        for name in matrix.columns or ()
    )
    has_more_names = any(
        not c.across and c.filled.all() and c.index < matrix.body[0].index for c in matrix.remarks
    )
    beside = {margin.kind for margin in matrix.margins if not margin.column.across}
    return has_keys or has_more_names or len(set(names)) < len(names) or beside >= {"supply", "demand"}


def _is_about_nodes(block: Block, names: Column, known: Collection[str], reading: Reading) -> bool:
    if block.role == "nodes" or titled_side(block, reading.choices):
        return True
    cells = names.sample()
    has_amounts = any(key_of(c.heading, AMOUNTS) or reading.choices.key_of(c, NODES) for c in block.columns)
    return has_amounts or 2 * sum(str(cell) in known for cell in cells) >= len(cells) > 0


def _match_by_position(
    matrices: list[Matrix], unlabelled: list[tuple[str, Block]], lists: list[NodeData], reading: Reading
) -> list[NodeData]:
    """Match matrices, supplies and demands that have no labels by their order, and read those amounts."""
    sizes: dict[int, int] = {}
    names: dict[int, list[Id]] = {}
    for side, key in ((1, "supply"), (-1, "demand")):
        for data in lists:
            if (key in data.values or (side == 1 and "capacity" in data.values)) and len(data.amounts) == 1:
                sizes[side], names[side] = len(data.ids), data.ids
    sizes |= {-1 if word == "demand" else 1: len(block) for word, block in unlabelled}
    for k, matrix in enumerate(matrices):
        if len(sizes) == 2 and (unlabelled or matrix.rows is None or matrix.columns is None):
            wanted = sizes[1], sizes[-1]
            if matrix.shape not in (wanted, wanted[::-1]):
                raise matrix.block.place.error(
                    f"there are {wanted[0]} supplies and {wanted[1]} demands, but "
                    "{} rows and {} columns; label them, or make their numbers agree".format(*matrix.shape)
                )
            way = 1 if matrix.shape == wanted else -1
            labelled = replace(
                matrix, rows=matrix.rows or names.get(way), columns=matrix.columns or names.get(-way)
            )
            matrices[k] = matrix = with_names(labelled, transposed=way < 0)
            names = {way: matrix.rows or [], -way: matrix.columns or []}
    found = []
    for word, block in unlabelled:
        ids = names.get(-1 if word == "demand" else 1, [])
        if len(ids) != len(block):
            raise block.place.error(f"nothing says whose {word} these numbers are; put the names beside them")
        found.append(read_node_list(block, ids, (), reading))
    return found


def _unlabelled(block: Block, reading: Reading) -> list[tuple[str, Block]]:
    """Return each column as a block with its key, if all are supplies or demands without node names."""
    found = []
    for column in block.columns:
        word = reading.choices.key_of(column, AMOUNTS) or key_of(column.heading, AMOUNTS, Fit.LOOSE)
        word = word or (titled_side(block, reading.choices) if len(block.columns) == 1 else None)
        if word and holds_numbers(column):
            last = int(np.flatnonzero(column.filled)[-1])
            found.append((word, replace(block, columns=[column[: last + 1]])))
    return found if len(found) == len(block.columns) else []


def read_grids(
    blocks: list[Block], listed: list[Routes], at_ends: list[NodeData], reading: Reading
) -> tuple[list[Routes], list[NodeData]]:
    """Return the edges and the data on nodes of all blocks that are neither lists of edges nor series."""
    ends = {str(name) for routes in listed for name in routes.names}
    matrices, may_be_lists = _classify_blocks(blocks, ends, reading.choices)
    for matrix in matrices:
        reading.numbers.consult([*matrix.body, *(margin.column for margin in matrix.margins)])
    known = ends.union(*(map(str, names or ()) for m in matrices for names in (m.rows, m.columns)))
    with_ids, unlabelled, unused = [], [], []
    for block in may_be_lists:
        amounts = _unlabelled(block, reading) if matrices else []
        names = None if amounts else id_column(block, reading.choices, known)
        if names is not None and _is_about_nodes(block, names, known, reading):
            with_ids.append((block, names))
            reading.numbers.consult(column for column in block.columns if column is not names)
        elif amounts:
            unlabelled += amounts
            reading.numbers.consult(block.columns)
        elif block.role == "nodes":
            raise block.place.error(f"no column names the nodes; say which does, as in {flag('node', 'A')}")
        else:
            unused.append(block)
    if not listed and not matrices:
        raise no_edges_error(blocks)
    lists = [read_node_list(block, names, known, reading) for block, names in with_ids]
    for data in [data for data in lists if not data.values and data.block.role != "nodes"]:
        lists.remove(data)  # it only mentions them
        unused.append(data.block)
    lists += _match_by_position(matrices, unlabelled, lists, reading)
    for block in unused:
        reading.ledger.left_out(block)
    if not matrices:
        return [], lists
    routes, margins = read_matrices(matrices, listed, [*lists, *at_ends], reading)
    return routes, lists + margins


def no_edges_error(blocks: list[Block]) -> InputError:
    """Return the error for input without edges. It points to the block most like a list of edges."""

    def likeness(block: Block) -> tuple[bool, bool, int]:
        has_cost = any(key_of(column.heading, EDGES, Fit.LOOSE) == "cost" for column in block.columns)
        return block.role == "edges", has_cost, len(block) * len(block.columns)

    block = max(blocks, key=likeness, default=None)
    if block is None:
        return InputError("it holds no list of edges and no matrix of costs")
    first = block.headings if block.has_header else block.row(0)
    tail, head = ([column.address for column in block.columns] + ["B"])[:2]
    return block.place.error(
        f"expected a header with 'from' and 'to', or a matrix of costs; found {brief(first)}. Name the two "
        f"ends, as in {flag('from', tail)} {flag('to', head)}"
    )
