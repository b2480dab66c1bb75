"""The sheets in a file, in a workbook or in the files of a folder."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from phflow._common import FilePath, Id, require_choice
from phflow.errors import InputError
from phflow.io import text
from phflow.io.account import NOT_USED, Account
from phflow.io.tables.blocks.area import is_list_header
from phflow.io.tables.blocks.cutting import find_blocks
from phflow.io.tables.cells.delimited import text_sheet
from phflow.io.tables.cells.sheet import Sheet
from phflow.io.tables.cells.workbook import workbook_sheets
from phflow.io.tables.choices import Choices
from phflow.io.tables.ledger import Ledger
from phflow.io.tables.stages import Request, network_from_sheets, trips_from_blocks
from phflow.network.demand import Listed
from phflow.network.network import Network
from phflow.network.values import at_place

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
_OTHER_DATA = (".xls", ".ods", ".json", ".dat", ".parquet", ".numbers")
_UNTITLED = ("sheet", "tabelle", "feuil", "hoja")  # then the name of the file is the better title
_PROSE = ("readme", "license", "licence", "requirements")


def _unpacked(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def sheets_in(data: bytes, path: Path, name: str, request: Request, encoding: str | None) -> list[Sheet]:
    """Return the sheets of a file. `name` is the file's name in messages; "" if the caller adds it."""
    if text.is_workbook(data):
        sheets = workbook_sheets(data)
        if name and len(sheets) == 1 and sheets[0].title.lower().rstrip("0123456789 ") in _UNTITLED:
            return [replace(sheets[0], name=name, title=path.stem)]
        sheets = [replace(sheet, name=f"{name}: {sheet.name}") if name else sheet for sheet in sheets]
    else:
        content = text.decode(data, encoding, has_names=True)
        is_header = partial(is_list_header, choices=request.choices)
        sheets = [text_sheet(content, name, _unpacked(path).stem, is_header)] if content.strip() else []
    if not sheets:
        raise InputError("the file is empty")
    return sheets


def tables_in(folder: Path) -> list[Path]:
    try:
        files = sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~")
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror or error}") from None
    return [
        path
        for path in files
        if _unpacked(path).suffix.lower() in _TABLES and path.stem.lower() not in _PROSE
    ]


def sheets_in_folder(
    folder: Path, but: list[Path], wanted: list[str], request: Request, encoding: str | None
) -> list[Sheet]:
    sheets = []
    for path in tables_in(folder):
        may_hold_sheets = path.suffix.lower().startswith(".xls")
        is_wanted = not wanted or may_hold_sheets or path.name in wanted or _unpacked(path).stem in wanted
        if is_wanted and not any(other.exists() and path.samefile(other) for other in but):
            with at_place(path.name):
                data = text.read_bytes(path)
                sheets += sheets_in(data, path, path.name, request, encoding) if data.strip() else []
    for path in sorted(path for path in folder.iterdir() if path.suffix.lower() in _OTHER_DATA):
        request.ledger.account.found(path.name, NOT_USED)
        text.warn(f"{path.name} is not used; in a folder, phflow reads CSV files and .xlsx workbooks")
    return sheets


def chosen_sheets(sheets: list[Sheet], wanted: Iterable[str]) -> list[Sheet]:
    """Return the sheets that the user has named, whether hidden or not."""
    by_name = {
        name: sheet for sheet in sheets for name in (sheet.title, sheet.name) if name and "'" not in name[-1]
    }
    for name in wanted:
        require_choice("sheet", name, by_name)
    chosen = [by_name[name] for name in wanted]
    return [replace(sheet, hidden=False, is_chosen=True) for sheet in sheets if sheet in chosen]


def read_tables(
    path: Path,
    data: bytes | None,
    encoding: str | None,
    account: Account,
    nodes: Sequence[FilePath] = (),
    series: Sequence[FilePath] = (),
    trips: Sequence[FilePath] = (),
    sheets: Sequence[str] = (),
    columns: Mapping[str, Any] | None = None,
    **options: Any,
) -> Network:
    """Read a network from tables. `data` is the content of the file at `path`, or None for a folder."""
    request = Request(Choices({} if columns is None else columns), ledger=Ledger(account), **options)
    if data is None:
        found = sheets_in_folder(
            path, [Path(other) for other in (*nodes, *series, *trips)], list(sheets), request, encoding
        )
        if not found:
            raise InputError("the folder holds no CSV file and no .xlsx workbook")
    else:
        found = sheets_in(data, path, "", request, encoding)
    found = chosen_sheets(found, sheets) if sheets else found
    for role, paths in (("nodes", nodes), ("series", series), ("trips", trips)):
        for other in map(Path, paths):
            with at_place(str(other)):
                own = sheets_in(text.read_bytes(other), other, str(other), request, encoding)
            found += [replace(sheet, role=role) for sheet in own]
    return network_from_sheets(found, request)


def read_trip_tables(path: Path, nodes: Collection[Id], encoding: str | None, decimal: str | None) -> Listed:
    """Read a file that holds only trips between these nodes."""
    request = Request(Choices({}), decimal)
    sheets = sheets_in(text.read_bytes(path), path, "", request, encoding)
    for sheet in (sheet for sheet in sheets if sheet.hidden):
        request.ledger.hidden(sheet)
    blocks = [block for sheet in sheets if not sheet.hidden for block in find_blocks(sheet, request.choices)]
    return trips_from_blocks(blocks, nodes, request)
