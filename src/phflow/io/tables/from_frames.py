"""Reads pandas tables. Each is one block already, since its header and its extent are known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from phflow._common import Array, brief, suggestion
from phflow._libraries import pd
from phflow.errors import InputError
from phflow.io.tables.blocks import Block, columns_under, is_corner, is_edge_header
from phflow.io.tables.cells.sheet import Sheet
from phflow.io.tables.choices import KEYS, Choices
from phflow.io.tables.headings import NODES, TIME, Fit, id_fit, key_of
from phflow.io.tables.ledger import Ledger
from phflow.io.tables.meaning.demand import is_node, trips_from_blocks
from phflow.io.tables.meaning.reading import Reading
from phflow.io.tables.stages import network_from_blocks
from phflow.network.demand import TRIP_KEYS, Demand, Listed, finder
from phflow.network.listing import Table
from phflow.network.network import Network
from phflow.network.profiles import varies_in_time
from phflow.network.store import Store
from phflow.network.values import as_list


def _cells(column: Any) -> Array:
    if str(column.dtype).lower() in ("float16", "float32"):
        # 0.1 in single precision is 0.10000000149, and such supplies would not add up to 0.
        return column.to_numpy(str(column.dtype).lower(), na_value=np.nan).astype(str).astype(float)
    return column.to_numpy(object)


def _as_block(frame: pd.DataFrame, name: str, role: str | None, with_index: bool) -> Block:
    """Return a DataFrame as a block. `with_index` makes the index the first columns."""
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
    rows = np.flatnonzero(filled.any(axis=1))
    return Block(sheet, columns_under(headings, None, sheet, rows, range(len(headings))), [], True, "")


def _with_index(frame: pd.DataFrame, role: str | None, choices: Choices) -> bool:
    """Return whether the index holds data: the names of a matrix's rows, of nodes or of edges, or times."""
    headings, is_named = list(frame.columns), any(name is not None for name in frame.index.names)
    if role is None and is_edge_header(headings, choices):
        return is_named and set(frame.index.names).isdisjoint(headings)
    if role == "series":
        return not any(TIME.fit(heading) or choices.named(heading, ["time"]) for heading in headings)
    if role == "nodes" and any(id_fit(x) == Fit.USUAL or choices.named(x, ["node", "id"]) for x in headings):
        return False
    only_counts = not is_named and pd.api.types.is_integer_dtype(frame.index)
    if not only_counts or not headings:
        return True
    # Read without index_col, the labels are the first column.
    is_text = pd.api.types.infer_dtype(frame.iloc[:, 0]) == "string" and not key_of(headings[0], NODES)
    return not (is_text or is_corner(headings[0]) or str(headings[0]).startswith("Unnamed: "))


def _checked_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    if type(frame) is Table:
        frame.forget_edits()
    if repeated := list(frame.columns[frame.columns.duplicated()]):
        raise InputError(f"{name} has the column {repeated[0]!r} twice")
    return frame


def _block(table: Any, name: str, role: str | None, choices: Choices) -> Block:
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(f"{name} must be a pandas DataFrame, not {brief(table)}")
    frame = _checked_frame(table.to_frame() if isinstance(table, pd.Series) else table, name)
    with_index = _with_index(frame, role, choices)
    if with_index and role is None and list(frame.index.names) == [None, None]:
        frame = frame.rename_axis(["from", "to"])
    if role is None and pd.api.types.is_integer_dtype(frame.index) and with_index:
        # read_csv makes numbers of the labels on the left, but not of those on top.
        frame = frame.rename(columns=lambda label: int(label) if str(label).isdecimal() else label)
    return _as_block(frame, name, role, with_index)


def from_tables(
    kind: type[Network],
    edges: Any,
    nodes: Any,
    series: Any,
    trips: Any,
    columns: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
) -> Network:
    plain = kind(**settings)  # checks the settings
    reading = Reading(Choices(columns or {}), horizon=plain.horizon, time_unit=plain.time_unit)
    reading.has_commodities = trips is not None
    blocks = []
    for name, tables in (("edges", edges), ("nodes", nodes), ("series", series)):
        role = None if name == "edges" else name
        if isinstance(tables, list | tuple) and tables and all(hasattr(table, "iloc") for table in tables):
            blocks += [_block(table, f"{name}[{k}]", role, reading.choices) for k, table in enumerate(tables)]
        elif tables is not None or role is None:
            blocks.append(_block(tables, name, role, reading.choices))
    network = network_from_blocks(blocks, reading, kind, **settings)
    if not columns:
        _refuse_typos(reading.ledger)
    reading.ledger.warn_of_the_unused()
    if trips is not None:
        network.add_trips(trips)
    return network


def _as_trip_frame(trips: Any) -> pd.DataFrame:
    """Return trips as a DataFrame, from a mapping by pairs or by origins, or from rows."""
    if isinstance(trips, pd.Series | pd.DataFrame):
        return trips.to_frame("amount") if isinstance(trips, pd.Series) else trips
    if isinstance(trips, Mapping) and set(trips) == set(TRIP_KEYS):
        return pd.DataFrame(trips)
    if isinstance(trips, Mapping):
        by_origin = all(hasattr(row, "items") for row in trips.values())
        items = (
            [((o, d), x) for o, row in trips.items() for d, x in row.items()] if by_origin else trips.items()
        )
        trips = [(*pair, amount) if isinstance(pair, tuple) else (pair, amount) for pair, amount in items]
    # Rows of three numbers may as well be a matrix without names.
    rows = [None] if isinstance(trips, np.ndarray) else as_list("trips", trips)
    if rows and all(isinstance(row, Mapping) for row in rows):
        return pd.DataFrame(rows)
    if not all(isinstance(row, tuple if len(rows) == 3 else tuple | list) and len(row) == 3 for row in rows):
        raise InputError(
            "trips must be a DataFrame, a mapping from (origin, destination) to amount, "
            f"or tuples (origin, destination, amount); not {brief(trips)}"
        )
    return pd.DataFrame(rows, columns=list(TRIP_KEYS), dtype=object)


def trips_from(trips: Any, store: Store) -> Listed:
    """Read trips in any form that `add_trips` takes: a DataFrame, a mapping or a list of rows."""
    if isinstance(trips, Mapping | list | tuple):
        rows: Any = trips
        if isinstance(trips, Mapping):
            rows = [(*pair, x) if isinstance(pair, tuple) else () for pair, x in trips.items()]
        are_triples = all(isinstance(row, list | tuple) and len(row) == 3 for row in rows)
        if are_triples and any(varies_in_time(row[2]) for row in rows):
            demand = Demand.parse(store, {"trips": [dict(zip(TRIP_KEYS, row, strict=True)) for row in rows]})
            return demand.trips._replace(timed=demand.timed_trips)
    frame, find = _checked_frame(_as_trip_frame(trips), "trips"), finder("node", store.node_rows)
    if frame.index.nlevels == 2 and not is_edge_header(frame.index.names, Choices({})):
        frame = frame.rename_axis(list(TRIP_KEYS[:2]))
    # Read without index_col, the origins of a matrix are its first column.
    is_matrix = len(frame.columns) > 0 and is_node(find, frame.columns[0])
    only_counts = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    is_list = is_edge_header(list(frame.columns), Choices({}))
    with_index = is_matrix or not (only_counts or is_list)
    return trips_from_blocks([_as_block(frame, "trips", "trips", with_index)], store.node_rows, Reading())


def _refuse_typos(ledger: Ledger) -> None:
    """Refuse an unused heading that nearly spells a key. In a DataFrame, that is most likely a typo."""
    for _, column in ledger.spare:
        if hint := suggestion(column.heading, [key for key in KEYS if len(key) > 3], 0.8):
            raise InputError(
                f"unknown {column.sheet.name} key {column.heading!r}{hint} If not, drop the column"
            )
