"""Tells apart "twins", matrices with the same labels: the costs, capacities, a shipping plan and so on."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from phflow._common import Array, Id
from phflow.errors import InputError
from phflow.io.tables.cells.numbers import is_number
from phflow.io.tables.cells.sheet import Column, Uncalculated
from phflow.io.tables.choices import flag
from phflow.io.tables.headings import EDGES, Fit, key_of, word_set, words_of
from phflow.io.tables.meaning.margins import TOTAL, Matrix
from phflow.io.tables.meaning.reading import Reading

PLAN, OTHER = "plan", "other"
MATRIX_KEYS = {key: EDGES[key] for key in ("cost", "capacity", "lower", "fixed_cost", "gain", "transit")}
_PLAN_WORDS = word_set(
    "shipment shipped ship sent flow plan decision solution variable quantity amount allocation result"
)
_GAINS = frozenset({"profit", "revenue", "benefit", "earning"})


def rough_numbers(column: Column, reading: Reading) -> Array:
    """Return a column with 0 for whatever is not a number, to sum a matrix before its meaning is known."""
    numbers, _ = reading.numbers.read(
        column,
        "cost",
        None,
        lambda cell: None if is_number(cell) and not isinstance(cell, Uncalculated) else 0.0,
    )
    return np.nan_to_num(numbers)


def rough_body(matrix: Matrix, reading: Reading) -> Array:
    """Return `rough_numbers` of a matrix's body, transposed: a row for each of its columns."""
    return np.array([rough_numbers(column, reading) for column in matrix.body])


def _sides_that_add_up(matrix: Matrix, body: Array, amounts: list[dict[Id, float]]) -> int:
    """Return 0, 1 or 2: whether a matrix's row sums, and its column sums, equal supplies or demands."""
    count = 0
    for names, sums in ((matrix.rows or [], body.sum(axis=0)), (matrix.columns or [], body.sum(axis=1))):
        count += any(np.allclose(sums, [abs(given.get(name, np.nan)) for name in names]) for given in amounts)
    return count


def _likeness_to_a_plan(matrix: Matrix, amounts: list[dict[Id, float]], reading: Reading) -> int:
    """Score how much a matrix looks like a shipping plan (a solution) rather than costs."""
    body = rough_body(matrix, reading)
    is_even, is_empty = len(np.unique(body)) == 1, not body.sum(axis=0).any()
    has_totals = any(margin.word == TOTAL for margin in matrix.margins)
    return 2 * (is_empty or bool(_sides_that_add_up(matrix, body, amounts))) + (is_even or has_totals)


def _titled(matrix: Matrix, least: Fit) -> str | None:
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


def _only_one(matrix: Matrix, amounts: list[dict[Id, float]], reading: Reading) -> str:
    """Return "cost" for a matrix without a twin, unless it seems to hold profits, capacities or a plan."""
    is_called_cost = _titled(matrix, Fit.LOOSE) == "cost"
    speaks_of_gains = any(_GAINS.intersection(words_of(title)) for title in matrix.titles[:2])
    may_be_plan = min(matrix.shape) > 1 and not is_called_cost
    doubt = None
    if speaks_of_gains and not is_called_cost:
        doubt = "its title speaks of gains, but phflow minimizes; give them as negative costs"
    elif _titled(matrix, Fit.OTHER) == "capacity":
        doubt = "its title says that it holds capacities, and there is no matrix of costs"
    elif may_be_plan and _sides_that_add_up(matrix, rough_body(matrix, reading), amounts) == 2:
        doubt = "it adds up to its margins, as a plan does, and there is no matrix of costs"
    if doubt:
        raise InputError(
            f"{matrix.block.place}: {doubt}. If these are the costs, say {flag('cost', name_of(matrix))}"
        )
    return "cost"


def _keys_of_twins(
    twins: list[Matrix],
    keys: dict[Matrix, str | None],
    amounts: list[dict[Id, float]],
    reading: Reading,
    costs_are_listed: bool,
) -> None:
    has_cost = costs_are_listed or "cost" in (keys[matrix] for matrix in twins)
    for matrix in (matrix for matrix in twins if keys[matrix] is None):
        key = _titled(matrix, Fit.LOOSE)
        keys[matrix] = OTHER if key == "cost" and has_cost and not costs_are_listed else key
    likeness = {
        matrix: _likeness_to_a_plan(matrix, amounts, reading) for matrix in twins if keys[matrix] is None
    }
    if not has_cost and "cost" not in (keys[matrix] for matrix in twins):
        ranked = sorted(likeness, key=likeness.__getitem__)
        if not ranked or (len(ranked) > 1 and likeness[ranked[0]] == likeness[ranked[1]]):
            first, second, *_ = ranked or twins
            raise InputError(
                f"{first.block.place}: the matrices {name_of(first)!r} and {name_of(second)!r} have the same "
                "labels, and nothing says which holds the costs; choose one, as in "
                + flag("cost", name_of(first))
            )
        keys[ranked[0]] = "cost"
    for matrix in (matrix for matrix in twins if keys[matrix] is None):
        keys[matrix] = PLAN if likeness[matrix] else OTHER


def keys_of(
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
            keys[first] = _only_one(first, amounts, reading)
    return {matrix: key or OTHER for matrix, key in keys.items()}
