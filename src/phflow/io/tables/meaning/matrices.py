"""Reads matrices as edges: what each holds, its direction, and the supplies and demands in its margins.

*Twins* are matrices with the same labels, such as the costs, the capacities and a shipping plan.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from phflow._common import Array, Id, number_text
from phflow.io.account import NOT_USED
from phflow.io.tables.cells.numbers import NO_ROUTE, is_number
from phflow.io.tables.cells.sheet import Column, Uncalculated, objects
from phflow.io.tables.cells.units import Unit, unit_of
from phflow.io.tables.choices import flag
from phflow.io.tables.headings import (
    AMOUNTS,
    EDGES,
    ENDS,
    NODES,
    Fit,
    key_of,
    side_of_place,
    word_set,
    words_of,
)
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.margins import TOTAL, UNNAMED, Line, Matrix, with_names
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Reading, Values

PLAN, OTHER = "plan", "other"
MATRIX_KEYS = {key: EDGES[key] for key in ("cost", "capacity", "lower", "fixed_cost", "gain", "transit")}
_PLAN_WORDS = word_set(
    "shipment shipped ship sent flow plan decision solution variable quantity amount allocation result"
)
_PROFIT_WORDS = frozenset({"profit", "revenue", "benefit", "earning"})


def _numbers_or_zeros(column: Column, reading: Reading) -> Array:
    """Return a column with 0 for whatever is not a number, to sum a matrix before its meaning is known."""

    def zero_unless_number(cell: Any) -> float | None:
        return None if is_number(cell) and not isinstance(cell, Uncalculated) else 0.0

    return np.nan_to_num(reading.numbers.read(column, "cost", otherwise=zero_unless_number)[0])


def _body_or_zeros(matrix: Matrix, reading: Reading) -> Array:
    """Return `_numbers_or_zeros` of a matrix's body, transposed: a row for each of its columns."""
    return np.array([_numbers_or_zeros(column, reading) for column in matrix.body])


def _sides_that_add_up(matrix: Matrix, body: Array, amounts: list[dict[Id, float]]) -> int:
    """Count for how many of the two sides, rows and columns, the sums equal supplies or demands."""
    count = 0
    for names, sums in ((matrix.rows or [], body.sum(axis=0)), (matrix.columns or [], body.sum(axis=1))):
        count += any(np.allclose(sums, [abs(given.get(name, np.nan)) for name in names]) for given in amounts)
    return count


def _likeness_to_a_plan(matrix: Matrix, amounts: list[dict[Id, float]], reading: Reading) -> int:
    """Score how much a matrix looks like a shipping plan (a solution) rather than costs."""
    body = _body_or_zeros(matrix, reading)
    is_even, is_empty = len(np.unique(body)) == 1, not body.sum(axis=0).any()
    has_totals = any(margin.kind == TOTAL for margin in matrix.margins)
    return 2 * (is_empty or bool(_sides_that_add_up(matrix, body, amounts))) + (is_even or has_totals)


def _key_from_title(matrix: Matrix, least: Fit) -> str | None:
    for title in matrix.titles:
        if key := key_of(title, MATRIX_KEYS, least):
            return key
        if _PLAN_WORDS.intersection(words_of(title)):
            return PLAN
    return None


def _are_twins(one: Matrix, other: Matrix) -> bool:
    rows, columns = set(one.rows or ()), set(one.columns or ())
    sides = other.rows or (), other.columns or ()
    return any(not rows.isdisjoint(a) and not columns.isdisjoint(b) for a, b in (sides, sides[::-1]))


def name_of(matrix: Matrix) -> str:
    """Return the name of a matrix for `--column`: its title, or else its cell range."""
    titles = [title for title in matrix.titles if title is not matrix.corner]
    return str(titles[0]) if titles else "matrix" if matrix.block.sheet.is_frame else matrix.extent


def _key_of_single(matrix: Matrix, amounts: list[dict[Id, float]], reading: Reading) -> str:
    """Return "cost" for a matrix without a twin, unless it seems to hold profits, capacities or a plan."""
    is_called_cost = _key_from_title(matrix, Fit.LOOSE) == "cost"
    speaks_of_profit = any(_PROFIT_WORDS.intersection(words_of(title)) for title in matrix.titles[:2])
    may_be_plan = min(matrix.shape) > 1 and not is_called_cost
    doubt = None
    if speaks_of_profit and not is_called_cost:
        doubt = "its title speaks of gains, but phflow minimizes; give them as negative costs"
    elif _key_from_title(matrix, Fit.OTHER) == "capacity":
        doubt = "its title says that it holds capacities, and there is no matrix of costs"
    elif may_be_plan and _sides_that_add_up(matrix, _body_or_zeros(matrix, reading), amounts) == 2:
        doubt = "it adds up to its margins, as a plan does, and there is no matrix of costs"
    if doubt:
        raise matrix.block.place.error(
            f"{doubt}. If these are the costs, say {flag('cost', name_of(matrix))}"
        )
    return "cost"


def _keys_of_twins(
    twins: list[Matrix],
    keys: dict[Matrix, str | None],
    amounts: list[dict[Id, float]],
    reading: Reading,
    costs_are_listed: bool,
) -> None:
    """Fill in the missing `keys` of twins by their titles. Else the least like a plan holds the costs."""
    has_cost = costs_are_listed or "cost" in (keys[matrix] for matrix in twins)
    for matrix in (matrix for matrix in twins if keys[matrix] is None):
        key = _key_from_title(matrix, Fit.LOOSE)
        keys[matrix] = OTHER if key == "cost" and has_cost and not costs_are_listed else key
    likeness = {
        matrix: _likeness_to_a_plan(matrix, amounts, reading) for matrix in twins if keys[matrix] is None
    }
    if not has_cost and "cost" not in (keys[matrix] for matrix in twins):
        ranked = sorted(likeness, key=likeness.__getitem__)
        if not ranked or (len(ranked) > 1 and likeness[ranked[0]] == likeness[ranked[1]]):
            first, second, *_ = ranked or twins
            raise first.block.place.error(
                f"the matrices {name_of(first)!r} and {name_of(second)!r} have the same labels, and nothing "
                f"says which holds the costs; choose one, as in {flag('cost', name_of(first))}"
            )
        keys[ranked[0]] = "cost"
    for matrix in (matrix for matrix in twins if keys[matrix] is None):
        keys[matrix] = PLAN if likeness[matrix] else OTHER


def _keys_of(
    matrices: list[Matrix],
    priced: Collection[tuple[Id, Id]],
    amounts: list[dict[Id, float]],
    reading: Reading,
) -> dict[Matrix, str]:
    """Return an edge key, PLAN or OTHER for each matrix. `priced` are the edges whose costs a list gives."""
    keys: dict[Matrix, str | None] = {}
    for matrix in matrices:
        names = [*matrix.titles, matrix.block.extent, matrix.extent, name_of(matrix)]
        keys[matrix] = next(filter(None, (reading.choices.named(name, MATRIX_KEYS) for name in names)), None)
        reading.choices.use(keys[matrix] or "")
    waiting = list(matrices)
    while waiting:
        first = waiting[0]
        twins = [matrix for matrix in waiting if matrix is first or _are_twins(first, matrix)]
        waiting = [matrix for matrix in waiting if matrix not in twins]
        rows, columns = first.rows or [], first.columns or []
        is_listed = bool(priced) and any((a, b) in priced or (b, a) in priced for a in rows for b in columns)
        if len(twins) > 1 or is_listed:
            _keys_of_twins(twins, keys, amounts, reading, is_listed)
        elif keys[first] is None:
            keys[first] = _key_of_single(first, amounts, reading)
    return {matrix: key or OTHER for matrix, key in keys.items()}


def _with_unknown_margins(matrix: Matrix, reading: Reading) -> Matrix:
    """Return the matrix with its last row and column as margins, if their numbers look like amounts.

    They do if both add up to the same, and if the cell where they meet is empty or holds the total.
    """
    sides = {m.column.across: m.column for m in matrix.margins if m.column.filled.any()}
    if len(sides) == 2 or min(matrix.shape) < 2 - len(sides) or not min(matrix.shape):
        return matrix
    guessed = matrix
    for across in (side for side in (False, True) if side not in sides):
        guessed = guessed.with_last_as_margin(across)
    if not min(guessed.shape):
        return matrix
    new = [margin.column for margin in guessed.margins[len(matrix.margins) :]]
    if any(not c.filled.all() or key_of(c.heading, {**EDGES, **NODES}, Fit.LOOSE) for c in new):
        return matrix
    corner = _numbers_or_zeros(next(iter(sides.values()), matrix.body[-1]), reading)[-1]
    totals = [_numbers_or_zeros(margin.column, reading).sum() for margin in guessed.margins]
    is_balanced = bool(sides) or math.isclose(*totals[-2:])
    return guessed if is_balanced and (corner == 0 or np.isclose(corner, totals).any()) else matrix


class _Rank(IntEnum):
    """How likely a margin holds supplies or demands, best first. Beside a plan, "Supply" may be a sum."""

    CHOSEN = 1
    NAMED = 2
    NAMED_SUM_OF_PLAN = 3
    UNNAMED = 4
    UNNAMED_SUM = 5
    TOTAL_THAT_IS_NO_SUM = 6


def _is_sum(matrix: Matrix, margin: Line, reading: Reading) -> bool:
    sums = _body_or_zeros(matrix, reading).sum(axis=int(margin.column.across))
    return np.allclose(_numbers_or_zeros(margin.column, reading), sums)


def _rank(matrix: Matrix, key: str, margin: Line, reading: Reading) -> tuple[_Rank, bool, bool] | None:
    """Return a margin's sort key, or None if it gives no amounts. "Supply" ranks before "capacity"."""
    is_named, filled = margin.kind in AMOUNTS, margin.column.filled
    if not (filled.any() if is_named else filled.all()):
        return None
    is_sum = _is_sum(matrix, margin, reading)
    if margin.fit == Fit.CHOSEN:
        return _Rank.CHOSEN, False, False
    if is_named:
        rank = _Rank.NAMED_SUM_OF_PLAN if is_sum and key == PLAN else _Rank.NAMED
        return rank, margin.fit > Fit.USUAL, margin.kind == "capacity"
    if margin.kind == UNNAMED:
        return _Rank.UNNAMED_SUM if is_sum else _Rank.UNNAMED, False, False
    return None if is_sum or key != "cost" else (_Rank.TOTAL_THAT_IS_NO_SUM, False, False)


def _amount_margins(keys: dict[Matrix, str], reading: Reading) -> list[tuple[Matrix, Line]]:
    """Return the margins that give the supplies and demands: the best-ranked for each set of nodes."""
    ranked = [
        (matrix, margin, rank)
        for matrix, key in keys.items()
        for margin in matrix.margins
        if (rank := _rank(matrix, key, margin, reading))
    ]

    def has_better_rival(matrix: Matrix, margin: Line, own: tuple[_Rank, bool, bool]) -> bool:
        for other_matrix, other, others in ranked:
            same_names = not set(matrix.names_along(margin)).isdisjoint(other_matrix.names_along(other))
            same_side = "demand" not in (margin.kind, other.kind) or margin.kind == other.kind
            if margin.kind not in AMOUNTS or other.kind not in AMOUNTS:
                same_side = margin.column.across == other.column.across
            is_rival = others < own and (other_matrix is matrix or own[0] > _Rank.NAMED)
            if same_names and same_side and is_rival:
                return True
        return False

    return [(matrix, margin) for matrix, margin, own in ranked if not has_better_rival(matrix, margin, own)]


def _direction_from_corner(matrix: Matrix) -> int:
    """Return 1 if a corner such as "From/To" or "Plant" says that the rows send, -1 if they receive, or 0."""
    first = re.split(r"[/\\]", str(matrix.corner))[0]
    return {"from": 1, "to": -1}.get(key_of(first, ENDS) or "") or side_of_place(first)


def _directions(
    costs: list[Matrix], margins: list[tuple[Matrix, Line]], lists: list[NodeData]
) -> dict[Matrix, int]:
    """Return for each matrix 1 if its rows send, -1 if its columns do, and 0 if nothing says which."""
    senders, receivers = ({node for data in lists for node in data.on_side(side)} for side in (1, -1))
    for matrix, margin in margins:
        if margin.kind in AMOUNTS:
            (receivers if margin.kind == "demand" else senders).update(matrix.names_along(margin))

    def evidence(matrix: Matrix) -> int:
        own = [m for of, m in margins if of is matrix and m.kind in AMOUNTS]
        if by_margins := sum(1 if (m.kind == "demand") == m.column.across else -1 for m in own):
            return by_margins * sum(matrix.shape)
        rows, columns = set(matrix.rows or ()), set(matrix.columns or ())
        return len(rows & senders) + len(columns & receivers) - len(rows & receivers) - len(columns & senders)

    ways: dict[Matrix, int] = {}
    while waiting := [matrix for matrix in costs if matrix not in ways]:
        matrix = max(waiting, key=lambda matrix: abs(evidence(matrix)))
        ways[matrix] = int(np.sign(evidence(matrix))) or _direction_from_corner(matrix)
        tails, heads = (set(names or ()) for names in (matrix.rows, matrix.columns)[:: ways[matrix] or 1])
        # A head without a demand must send the flow on, and a tail without a supply must receive it.
        senders, receivers = senders | (heads - receivers), receivers | (tails - senders)
    return ways


def _routes(matrix: Matrix, key: str, way: int, reading: Reading) -> Routes:
    """Return a matrix's edges, ordered by sender. An empty cell, a dash or an infinite cost is no edge."""
    numbers = np.empty(matrix.shape)
    others: dict[tuple[int, int], Any] = {}
    unit = next((unit for title in matrix.titles[:2] if (unit := unit_of(title)) != Unit()), Unit())
    unit = unit_of(None, matrix.body[0].unit) if unit == Unit() else unit
    for j, column in enumerate(matrix.body):
        closed = np.array([isinstance(cell, str) and cell.lower() in NO_ROUTE for cell in column.cells], bool)
        plain = replace(column, heading=None, unit=str(unit), filled=column.filled & ~closed)
        values = reading.values(plain, key, infinity=math.inf)
        numbers[:, j] = values.numbers
        others |= {(k, j): cell for k, cell in values.others.items()}
    given = np.isfinite(numbers)
    for place in others:
        given[place] = True
    rows, columns = np.nonzero(given) if way >= 0 else np.nonzero(given.T)[::-1]
    ends = objects(matrix.rows or [])[rows], objects(matrix.columns or [])[columns]
    tails, heads = ends if way >= 0 else ends[::-1]
    places = enumerate(zip(rows.tolist(), columns.tolist(), strict=True)) if others else ()
    by_edge = {k: others[place] for k, place in places if place in others}
    return Routes.between(
        matrix.block,
        tails,
        heads,
        matrix.body[0].rows[rows],
        values={key: Values(numbers[rows, columns], by_edge, matrix.body[0], unit)},
        title=name_of(matrix),
        is_direction_assumed=not way and set(matrix.rows or ()) != set(matrix.columns or ()),
    )


def _refuse_doubtful_zeros(matrix: Matrix, routes: Routes, reading: Reading) -> None:
    """Refuse a full node-to-node matrix with many zeros, since 0 may mean "free" or "no route"."""
    apart = routes.tail != routes.head
    is_square = matrix.rows == matrix.columns and apart.sum() == matrix.shape[0] * (matrix.shape[0] - 1)
    zeros = np.flatnonzero(apart & (routes.values["cost"].numbers == 0))
    if is_square and 4 * len(zeros) >= apart.sum() > 2 and not reading.choices.has("cost"):
        raise routes.place(zeros[0]).error(
            "a 0 may be a free route or none at all. Empty the cells that are no route; or, if all are free, "
            f"say {flag('cost', name_of(matrix))}"
        )


def _node_data(matrix: Matrix, margin: Line, way: int, nodes: set[Id], reading: Reading) -> NodeData:
    names = objects(matrix.names_along(margin))
    kept = margin.column.filled & np.array([name in nodes for name in names], bool)
    column, key = margin.column[kept], margin.kind
    if key not in AMOUNTS:
        key = "demand" if column.across == (way >= 0) else "supply"
        if np.any(_numbers_or_zeros(column, reading) < 0):
            key = "amount"
        elif not margin.at_most:
            column.place().warn(f"the {column} is read as the {key}; {flag(key, column.address)} confirms it")
    if margin.fit == Fit.CHOSEN:
        reading.choices.use(key)
    values = reading.read_column(matrix.block, key, margin.fit, column, of_nodes=True)
    given = np.flatnonzero(values.given)
    ids = names[kept][given].tolist()
    return NodeData(matrix.block, ids, column.rows[given], {key: values[given]}, {key: margin.fit})


def _refuse_ambiguous_direction(matrix: Matrix, margins: list[Line], reading: Reading) -> None:
    """Refuse unnamed margins if the textbook layout, supplies right and demands below, is short of supply."""
    totals = {m.column.across: (_numbers_or_zeros(m.column, reading).sum(), m.column) for m in margins}
    if len(totals) < 2:
        return
    (down, beside), (across, below) = totals[False], totals[True]
    if down < across and not math.isclose(down, across):
        raise matrix.block.place.error(
            f"no label says which margin is the supply and which the demand. The {beside} adds up to "
            f"{number_text(down)} and the {below} to {number_text(across)}; say which is the supply, as in "
            f"{flag('supply', below.address)}"
        )


def _amounts_by_name(
    matrices: list[Matrix], lists: list[NodeData], reading: Reading
) -> list[dict[Id, float]]:
    """Return each candidate for the supplies or demands, by node. Totals count if nothing else does."""
    has_only_totals = len(matrices) == 1 and all(margin.kind == TOTAL for margin in matrices[0].margins)
    found: list[Any] = [
        zip(matrix.names_along(margin), _numbers_or_zeros(margin.column, reading), strict=True)
        for matrix in matrices
        for margin in matrix.margins
        if margin.kind != TOTAL or has_only_totals
    ]
    found += [
        zip(data.ids, values.numbers, strict=True) for data in lists for values in data.amounts.values()
    ]
    return [dict(pairs) for pairs in found]


def _keys(
    matrices: list[Matrix], listed: list[Routes], lists: list[NodeData], reading: Reading
) -> dict[Matrix, str]:
    """Return the key of each matrix. If no block gives amounts, look for margins under unknown labels."""
    priced = {pair for routes in listed if "cost" in routes.values for pair in routes.pairs()}
    keys = _keys_of(matrices, priced, _amounts_by_name(matrices, lists, reading), reading)
    others = [matrix for matrix, key in keys.items() if key != "cost"]
    has_margins = any(margin.kind in AMOUNTS for matrix in others for margin in matrix.margins)
    if len(keys) != len(others) + 1 or listed or has_margins or any(data.amounts for data in lists):
        return keys
    return {m if m in others else _with_unknown_margins(m, reading): key for m, key in keys.items()}


def _direction_of_edges(matrix: Matrix, ways: dict[Matrix, int], known: set[tuple[Id, Id]]) -> int:
    """Return the direction of a matrix without costs: that of the known edges that it describes."""
    for other, way in ways.items():
        if (other.rows, other.columns) == (matrix.rows, matrix.columns):
            return way
    pairs = [(row, column) for row in matrix.rows or () for column in matrix.columns or ()]
    return int(np.sign(sum(pair in known for pair in pairs) - sum(pair[::-1] in known for pair in pairs)))


def read_matrices(
    matrices: list[Matrix], listed: list[Routes], lists: list[NodeData], reading: Reading
) -> tuple[list[Routes], list[NodeData]]:
    """Return the edges and margins of matrices. The edges `listed` and the node `lists` tell directions."""
    keys = _keys([with_names(matrix) for matrix in matrices], listed, lists, reading)
    costs = [matrix for matrix, key in keys.items() if key == "cost"]
    margins = _amount_margins(keys, reading)
    ways = _directions(costs, margins, lists)
    found: list[Routes] = []
    for matrix in costs:
        found.append(_routes(matrix, "cost", ways[matrix], reading))
        if "capacity" not in keys.values():
            _refuse_doubtful_zeros(matrix, found[-1], reading)
        if not ways[matrix]:
            _refuse_ambiguous_direction(matrix, [margin for of, margin in margins if of is matrix], reading)
    others = [matrix for matrix in keys if matrix not in costs]
    known = {pair for routes in (*listed, *found) for pair in routes.pairs()} if others else set()
    for matrix in others:
        ways[matrix] = _direction_of_edges(matrix, ways, known)
        if keys[matrix] not in (PLAN, OTHER):
            found.append(_routes(matrix, keys[matrix], ways[matrix], reading))
    _report(keys, ways, found, reading)

    nodes = {name for matrix in costs for name in (*(matrix.rows or ()), *(matrix.columns or ()))}
    nodes |= {name for routes in listed for name in routes.names}
    data = [_node_data(matrix, margin, ways[matrix], nodes, reading) for matrix, margin in margins]
    for (_, margin), amounts in zip(margins, data, strict=True):
        reading.ledger.account.surplus_stays |= margin.at_most and "demand" not in amounts.values
    for matrix, key in keys.items():
        for margin in (margin for margin in matrix.margins if (matrix, margin) not in margins):
            # A "Total" that is no sum, and has no plan to add up, may be the name of a firm.
            is_total = margin.kind == TOTAL and (bool(others) or _is_sum(matrix, margin, reading))
            is_worked_out = is_total or key == PLAN
            reading.ledger.unused(matrix.block, margin.column, quietly=is_worked_out)
        for column in matrix.remarks:
            is_caption = all(key_of(cell, ENDS) for cell in column.sample())  # "From", beside the labels
            reading.ledger.unused(matrix.block, column, quietly=is_caption)
    return found, sorted(data, key=lambda data: "demand" in data.values)


def _report(keys: dict[Matrix, str], ways: dict[Matrix, int], found: list[Routes], reading: Reading) -> None:
    for matrix, key in keys.items():
        size = "{} by {}".format(*matrix.shape)
        source = f"matrix {name_of(matrix)!r}" if matrix.titles else "matrix"
        routes = next((r for r in found if key in r.values and r.values[key].column is matrix.body[0]), None)
        reading.ledger.found(matrix.block, f"a matrix of {size}")
        if routes is not None:
            way = "from rows to columns" if ways[matrix] >= 0 else "from columns to rows"
            values = routes.values[key]
            reading.ledger.used(matrix.block, source, f"{key}, {way}", values.unit, values.figures(key))
        else:
            reading.ledger.used(matrix.block, source, NOT_USED, figures="a plan" if key == PLAN else "")
            if key == OTHER:
                matrix.block.place.warn(f"the {source} is not used")
