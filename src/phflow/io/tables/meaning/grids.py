"""Reads matrices and lists of nodes. They are read together, since each may need the others' labels."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from phflow._common import Id, brief
from phflow.errors import InputError
from phflow.io.tables.blocks.block import Block
from phflow.io.tables.cells.numbers import holds_numbers
from phflow.io.tables.cells.sheet import Column
from phflow.io.tables.choices import flag
from phflow.io.tables.headings import AMOUNTS, EDGES, NODES, Fit, key_of
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.kinds import Sorted, role_of, sort_blocks
from phflow.io.tables.meaning.matrices import read_matrices, with_names
from phflow.io.tables.meaning.node_lists import NodeData, id_column, read_node_list, titled_side
from phflow.io.tables.meaning.reading import Reading


def _speaks_of_nodes(block: Block, names: Column, known: Collection[str], reading: Reading) -> bool:
    if role_of(block) == "nodes" or titled_side(block, reading.choices):
        return True
    cells = names.sample()
    has_amounts = any(key_of(c.heading, AMOUNTS) or reading.choices.key_of(c, NODES) for c in block.columns)
    return has_amounts or 2 * sum(str(cell) in known for cell in cells) >= len(cells) > 0


def _by_position(sorted_: Sorted, lists: list[NodeData], reading: Reading) -> list[NodeData]:
    """Match matrices, supplies and demands that have no labels by their order, and read those amounts."""
    sizes: dict[int, int] = {}
    names: dict[int, list[Id]] = {}
    for side, key in ((1, "supply"), (-1, "demand")):
        for data in lists:
            if (key in data.values or (side == 1 and "capacity" in data.values)) and len(data.amounts) == 1:
                sizes[side], names[side] = len(data.ids), data.ids
    sizes |= {-1 if word == "demand" else 1: len(block) for word, block in sorted_.unlabelled}
    for k, matrix in enumerate(sorted_.matrices):
        if len(sizes) == 2 and (sorted_.unlabelled or matrix.rows is None or matrix.columns is None):
            wanted = sizes[1], sizes[-1]
            if matrix.shape not in (wanted, wanted[::-1]):
                raise InputError(
                    f"{matrix.block.place}: there are {wanted[0]} supplies and {wanted[1]} demands, but "
                    "{} rows and {} columns; label them, or make their numbers agree".format(*matrix.shape)
                )
            way = 1 if matrix.shape == wanted else -1
            labelled = replace(
                matrix, rows=matrix.rows or names.get(way), columns=matrix.columns or names.get(-way)
            )
            sorted_.matrices[k] = matrix = with_names(labelled, turned=way < 0)
            names = {way: matrix.rows or [], -way: matrix.columns or []}
    found = []
    for word, block in sorted_.unlabelled:
        ids = names.get(-1 if word == "demand" else 1, [])
        if len(ids) != len(block):
            raise InputError(
                f"{block.place}: nothing says whose {word} these numbers are; put the names beside them"
            )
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
    sorted_ = sort_blocks(blocks, ends, reading.choices)
    reading.numbers.consult(
        column
        for matrix in sorted_.matrices
        for column in (*matrix.body, *(m.column for m in matrix.margins))
    )
    known = ends.union(*(map(str, names or ()) for m in sorted_.matrices for names in (m.rows, m.columns)))
    with_ids = []
    for block in sorted_.lists:
        unlabelled = _unlabelled(block, reading) if sorted_.matrices else []
        names = None if unlabelled else id_column(block, reading.choices, known)
        if names is not None and _speaks_of_nodes(block, names, known, reading):
            with_ids.append((block, names))
            reading.numbers.consult(column for column in block.columns if column is not names)
        elif unlabelled:
            sorted_.unlabelled += unlabelled
            reading.numbers.consult(block.columns)
        elif role_of(block) == "nodes":
            raise InputError(
                f"{block.place}: no column names the nodes; say which does, as in {flag('node', 'A')}"
            )
        else:
            sorted_.other.append(block)
    if not listed and not sorted_.matrices:
        raise no_edges(blocks)
    lists = [read_node_list(block, names, known, reading) for block, names in with_ids]
    for data in [data for data in lists if not data.values and role_of(data.block) != "nodes"]:
        lists.remove(data)  # it only mentions them
        sorted_.other.append(data.block)
    lists += _by_position(sorted_, lists, reading)
    for block in sorted_.other:
        reading.ledger.left_out(block)
    if not sorted_.matrices:
        return [], lists
    routes, margins = read_matrices(sorted_.matrices, listed, [*lists, *at_ends], reading)
    return routes, lists + margins


def no_edges(blocks: list[Block]) -> InputError:
    """Return the error for input without edges. It points to the block most like a list of edges."""

    def likeness(block: Block) -> tuple[bool, bool, int]:
        has_cost = any(key_of(column.heading, EDGES, Fit.LOOSE) == "cost" for column in block.columns)
        return role_of(block) == "edges", has_cost, len(block) * len(block.columns)

    block = max(blocks, key=likeness, default=None)
    if block is None:
        return InputError("it holds no list of edges and no matrix of costs")
    first = [column.heading for column in block.columns] if block.has_header else block.row(0)
    tail, head = ([column.address for column in block.columns] + ["B"])[:2]
    return InputError(
        f"{block.place}: expected a header with 'from' and 'to', or a matrix of costs; found "
        f"{brief(first)}. Name the two ends, as in {flag('from', tail)} {flag('to', head)}"
    )
