"""Split a long linear program over time into windows that are solved separately.

A pivot costs more the longer the program is. The optimal bases of the windows together form a basis of the
whole program. It is a warm start, after which only the variables that link two windows are left to settle.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.matrices import Triplets
from phflow.solvers.program import LinearProgram

_ROWS_PER_WINDOW = 3500
_FEWEST_TIMES = 24  # in a window; with fewer, too many variables link two windows
_FEWEST_WINDOWS = 3


class _Subprogram(NamedTuple):
    rows: Array
    columns: Array
    program: LinearProgram


def _grouped(window: Array, count: int) -> list[Array]:
    """Return the indices that belong to each window. Those in window -1 are left out."""
    order = np.argsort(window, kind="stable")
    return np.split(order, np.searchsorted(window[order], np.arange(count)))[1:]


def _window_of_rows(times: Array) -> Array:
    """Return the window of each row. Windows hold equally many times, so one's basis can start the next."""
    distinct, rank = np.unique(times, return_inverse=True)
    return rank // max(_ROWS_PER_WINDOW * len(distinct) // len(times), _FEWEST_TIMES)


def window_count(program: LinearProgram) -> int:
    """Return the number of windows, or 0 if the program is best solved as a whole."""
    if program.row_times is None or len(program.row_times) < _FEWEST_WINDOWS * _ROWS_PER_WINDOW:
        return 0
    count = int(_window_of_rows(program.row_times).max()) + 1
    return count if count >= _FEWEST_WINDOWS else 0


def windows_of(program: LinearProgram) -> Iterator[_Subprogram]:
    """Yield the program of each window.

    A variable with entries in two windows belongs to neither. It is fixed at the value nearest to 0 that its
    bounds allow.
    """
    assert program.row_times is not None
    entries, of_row = program.matrix.triplets(), _window_of_rows(program.row_times)
    count = int(of_row.max()) + 1
    first, last = np.full(len(program.cost), count), np.full(len(program.cost), -1)
    np.minimum.at(first, entries.column, of_row[entries.row])
    np.maximum.at(last, entries.column, of_row[entries.row])
    of_column = np.where(first == last, first, -1)
    resting = entries.times(np.clip(0.0, program.lower, program.upper) * (of_column < 0))
    members = (_grouped(window, count) for window in (of_row, of_column, of_column[entries.column]))
    for rows, columns, inside in zip(*members, strict=True):
        places = np.searchsorted(rows, entries.row[inside]), np.searchsorted(columns, entries.column[inside])
        part = LinearProgram(
            program.cost[columns],
            program.lower[columns],
            program.upper[columns],
            Triplets((len(rows), len(columns)), *places, entries.value[inside]),
            program.row_lower[rows] - resting[rows],
            program.row_upper[rows] - resting[rows],
            row_times=np.zeros(len(rows)),  # a single time, so that it is not split again
        )
        yield _Subprogram(rows, columns, part)
