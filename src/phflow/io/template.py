"""A workbook to fill in. It holds a small network, and explains each heading in a note."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from phflow._common import FilePath, atomic_path, optional_module
from phflow.errors import InputError

_MAY_VARY = " Over time, it may be the heading of a series."
_SHEETS: dict[str, tuple[dict[str, str], list[list[Any]]]] = {
    "edges": (
        {
            "from": "The node at which the edge starts.",
            "to": "The node at which it ends.",
            "cost": "For each unit that enters the edge." + _MAY_VARY,
            "capacity": "The most that may enter. Empty: no limit." + _MAY_VARY,
            "lower": "The least that must enter. Empty: 0.",
            "fixed cost": "Paid once if any flow passes. Empty: 0.",
            "gain (%)": "The percentage that arrives. Empty: 100.",
            "transit (h)": "The time to cross; only over time. Empty: 0.",
        },
        [["Mill", "Depot", 2, 30], ["Mill", "Rome", 9], ["Depot", "Oslo", 3], ["Depot", "Rome", 4]],
    ),
    "nodes": (
        {
            "node": "Its name, as on the sheet of edges.",
            "supply": "What it puts in. With --keep-surplus, the most that it can." + _MAY_VARY,
            "demand": "What it takes out." + _MAY_VARY,
            "storage": "The most stock that it can hold; only over time. Empty: it holds none.",
            "initial stock": "Its stock at time 0; only over time.",
        },
        [["Mill", 40], ["Depot"], ["Oslo", None, 15], ["Rome", None, 25]],
    ),
    "series": (
        {
            "time": "Hours or dates, rising. While this sheet has no rows, the network is static.",
            "load (step)": "Write 'load' in a cell of another sheet to use this series. With '(step)' a "
            "value holds until the next row; without it, the rows are joined by lines.",
        },
        [],
    ),
}


def write_template(path: FilePath) -> None:
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"{path}: the template is a workbook, so its name must end in .xlsx")
    if Path(path).exists():
        raise InputError(f"{path}: it exists already, and may be filled in; choose another name")
    openpyxl = optional_module("openpyxl", "excel", "writing a workbook")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, (notes, rows) in _SHEETS.items():
        sheet = book.create_sheet(title)
        for row in (list(notes), *rows):
            sheet.append(row)
        for cell in sheet[1]:
            cell.font = openpyxl.styles.Font(bold=True)
            cell.comment = openpyxl.comments.Comment(notes[cell.value], "phflow", height=110, width=300)
            sheet.column_dimensions[cell.column_letter].width = 15
        sheet.freeze_panes = "A2"
    with atomic_path(path) as draft:
        book.save(draft)
