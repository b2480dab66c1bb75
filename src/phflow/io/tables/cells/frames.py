"""A pandas table as a sheet."""

from __future__ import annotations

from typing import Any

import numpy as np

from phflow._common import Array, brief
from phflow._libraries import pd
from phflow.errors import InputError
from phflow.io.tables.cells.sheet import Sheet


def _cells(column: Any) -> Array:
    if str(column.dtype).lower() in ("float16", "float32"):
        # 0.1 in single precision is 0.10000000149, and such supplies would not add up to 0.
        return column.to_numpy(str(column.dtype).lower(), na_value=np.nan).astype(str).astype(float)
    return column.to_numpy(object)


def as_frame(name: str, table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        return table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} must be a pandas DataFrame, not {brief(table)}")
    return table


def frame_sheet(
    frame: pd.DataFrame, name: str, role: str | None, with_index: bool
) -> tuple[Sheet, list[Any]]:
    """The sheet, and the headings of its columns. `with_index` makes the index the first of them."""
    levels = range(frame.index.nlevels if with_index else 0)
    columns: list[Any] = [frame.index.get_level_values(k) for k in levels]
    headings = [column.name for column in columns]
    columns += [frame.iloc[:, k] for k in range(frame.shape[1])]
    # pandas writes "Unnamed: 0" for a heading that the file left empty.
    headings += [None if str(heading).startswith("Unnamed: ") else heading for heading in frame.columns]
    cells = np.empty((len(frame), len(columns)), object, order="F")
    filled = np.empty(cells.shape, bool, order="F")
    for k, column in enumerate(columns):
        cells[:, k], filled[:, k] = _cells(column), ~np.asarray(column.isna())
    cells[~filled] = None
    lines: Any = frame.index
    sheet = Sheet(name=name, title="", cells=cells, filled=filled, lines=lines, role=role, is_frame=True)
    return sheet, headings
