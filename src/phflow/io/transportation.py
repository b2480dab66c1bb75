"""A transportation table: suppliers in rows, customers in columns, supply and demand in the margins."""

from __future__ import annotations

import math
from typing import Any

from phflow.errors import InputError
from phflow.io import text
from phflow.io.cells import Numbers
from phflow.io.sheets import Sheet, find_header, id_text, plain_heading
from phflow.network.network import Network
from phflow.network.values import as_number, at_place

_SUPPLY = {"supply", "supplies", "capacity", "available", "availability"}
_DEMAND = {"demand", "demands", "required", "requirement", "requirements"}
_NO_ROUTE = {"-", "–", "—", "x", "m", "n/a", "na"}


def is_header(cells: list[Any]) -> bool:
    filled = [cell for cell in cells if cell is not None]
    return len(filled) > 1 and any(plain_heading(cell) in _SUPPLY for cell in cells)


def _label(cells: list[Any]) -> int:
    """The column that says "demand", or else the first that is filled."""
    filled = [k for k, cell in enumerate(cells) if cell is not None]
    return next((k for k in filled if plain_heading(cells[k]) in _DEMAND), filled[0])


def looks_like(sheet: Sheet) -> bool:
    top = find_header(sheet, is_header)
    rows = () if top is None else sheet.lines[top + 1 :]
    return any(plain_heading(cells[_label(cells)]) in _DEMAND for _, cells in rows)


def parse(sheet: Sheet, decimal: str | None = None) -> Network:
    top = find_header(sheet, is_header)
    assert top is not None
    width = max(len(cells) for _, cells in sheet.lines[top:])
    (header_line, header), *rows = [
        (n, cells + [None] * (width - len(cells))) for n, cells in sheet.lines[top:]
    ]
    margins = [row for row in rows if plain_heading(row[1][_label(row[1])]) in _DEMAND]
    (demand_line, demands), names = margins[0], _label(margins[0][1])
    if len(margins) > 1:
        raise InputError(f"{sheet.place(margins[1][0])}: a second row of demands")
    supply = max(k for k, cell in enumerate(header) if plain_heading(cell) in _SUPPLY)
    customers = [k for k in range(width) if k not in (names, supply) and header[k] is not None]
    for k in sorted(set(range(width)) - {names, supply, *customers}):
        if any(cells[k] is not None for _, cells in rows):
            raise InputError(
                f"{sheet.place(header_line)}: column {k + 1} has cells but no customer above them"
            )
    number = Numbers(
        (cells[k] for _, cells in rows for k in (*customers, supply)), decimal, sheet.delimiter != ";"
    )

    def amount(name: str, cell: Any) -> float:
        if cell is None:
            raise InputError(f"{name} is empty")
        return as_number(name, number(name, cell), least=0)

    network, suppliers = Network(), []
    for line, cells in rows:
        if line == demand_line:
            continue
        with at_place(sheet.place(line)):
            if plain_heading(cells[names]) in ("total", "sum"):
                text.warn(f"{sheet.place(line)}: the row {cells[names]!r} is not used")
                continue
            suppliers.append((line, id_text(cells[names]), cells))
            network.add_node(
                suppliers[-1][1], amount("the supply", cells[supply]), position=[0, -len(suppliers)]
            )
    taken = {name for _, name, _ in suppliers}
    ids = {k: f"{name} (customer)" if (name := id_text(header[k])) in taken else name for k in customers}
    for place, k in enumerate(customers):
        with at_place(sheet.place(demand_line)):
            y = -0.5 - (place + 0.5) * len(suppliers) / len(customers)
            network.add_node(
                ids[k], -amount(f"the demand of {ids[k]!r}", demands[k]), position=[len(suppliers), y]
            )
    for line, name, cells in suppliers:
        for k in (k for k in customers if cells[k] is not None and str(cells[k]).lower() not in _NO_ROUTE):
            with at_place(sheet.place(line)):
                cost = number(f"the cost to {ids[k]!r}", cells[k], math.inf)
                if cost < math.inf:
                    network.add_edge(name, ids[k], cost=cost)
    return network
