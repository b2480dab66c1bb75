"""`read` and `write`. A file's format is recognized by its content."""

from __future__ import annotations

import gzip
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from phflow._common import FilePath, atomic_path, brief, require_choice
from phflow.errors import InputError
from phflow.io import dimacs, json_format, sheets, tables, text, tntp, transportation
from phflow.io.sheets import Sheet
from phflow.network.network import Network, columns_of
from phflow.network.values import at_place

_TNTP_OPTIONS = ("destination", "objective", "toll_weight", "distance_weight")
_OPTIONS = {
    "JSON": (),
    "DIMACS": (),
    "TNTP": ("trips", "nodes", *_TNTP_OPTIONS),
    "table": ("nodes", "series", "decimal", "dates"),
}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read(
    path: FilePath,
    *,
    nodes: FilePath | None = None,
    series: FilePath | None = None,
    trips: FilePath | None = None,
    destination: int | None = None,
    objective: str | None = None,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
    horizon: float | None = None,
    keep_surplus: bool = False,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a network from JSON, DIMACS, TNTP, CSV or an .xlsx workbook, gzipped or not.

    nodes, series      CSV: the tables beside the edges. TNTP: `nodes` holds the coordinates.
    trips              TNTP: the trips; by default NAME_trips.tntp beside NAME_net.tntp
    destination        TNTP: the zone whose trips are routed
    objective          TNTP: "equilibrium" (the default) or "system"
    toll_weight, distance_weight
                       TNTP: what a unit of toll or length adds to the travel time
    horizon            sets or replaces the horizon
    keep_surplus       supply that nobody demands may stay where it is
    decimal, dates     tables, where their cells leave a doubt: "." or ","; "dmy" or "mdy"
    encoding           of text that is not UTF-8, UTF-16 or Windows-1252
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {brief(path)}")
    require_choice("decimal mark", decimal or ".", (".", ","))
    require_choice("date order", dates or "dmy", ("dmy", "mdy"))
    given: dict[str, Any] = {
        "nodes": nodes, "series": series, "trips": trips, "destination": destination, "objective": objective,
        "toll_weight": toll_weight, "distance_weight": distance_weight, "decimal": decimal, "dates": dates,
    }  # fmt: skip
    with at_place(os.fspath(path)):
        try:
            network = _parse(Path(path), {k: x for k, x in given.items() if x is not None}, encoding, horizon)
            if horizon is not None:
                network.horizon = horizon
            if keep_surplus:
                _let_surplus_stay(network)
            columns_of(network)
        except MemoryError:
            raise InputError("there is not enough memory to read it") from None
    return network


def _parse(path: Path, options: dict[str, Any], encoding: str | None, horizon: float | None) -> Network:
    source = _load(path, encoding)
    kind = _format_of(source)
    for name in options.keys() - _OPTIONS[kind]:
        raise InputError(f"the option {name} does not apply to a {kind} file")
    if isinstance(source, dict) or kind == "table":
        return _read_tables(source, options, encoding, horizon)
    if kind == "TNTP":
        return _read_tntp(path, source, options, encoding)
    return json_format.parse(source) if kind == "JSON" else dimacs.parse(source)


def _load(path: FilePath, encoding: str | None) -> str | dict[str, Sheet]:
    data = text.read_bytes(path)
    if data.startswith(_OLD_EXCEL):
        raise InputError("this is an old or encrypted Excel file; save it as .xlsx or CSV")
    source = sheets.workbook_sheets(data) if data.startswith(_ZIP) else text.decode(data, encoding)
    if not source or (isinstance(source, str) and source.isspace()):
        raise InputError("the file is empty")
    return source


def _format_of(source: str | dict[str, Sheet]) -> str:
    if isinstance(source, dict):
        return "table"
    if re.match(r'\s*(\{|\[\s*[\[{"\]\d])|(.*\n){1,5}\s*\{\s*"(format|name|nodes|edges)"', source[:100_000]):
        return "JSON"
    return "DIMACS" if dimacs.looks_like(source) else "TNTP" if tntp.looks_like(source) else "table"


def _read_tntp(path: Path, content: str, options: dict[str, Any], encoding: str | None) -> Network:
    roads = tntp.parse_roads(content)

    def companion(option: str, word: str, parse: Callable[[str, int], Any]) -> Any:
        stem, found, rest = path.name.rpartition("_net")
        names = [f"{stem}_{word}{rest}", f"{stem}_{word}.tntp"] if found else []
        beside = [path.with_name(name) for name in names if path.with_name(name).is_file()]
        chosen = options.get(option) or (beside[0] if beside else None)
        with at_place(str(chosen)):
            return parse(text.decode(text.read_bytes(chosen), encoding), roads.nodes) if chosen else None

    trips = companion("trips", "trips", tntp.parse_trips)
    if trips is None:
        raise InputError("there is no NAME_trips.tntp beside it; name the trips file with --trips")
    positions = companion("nodes", "node", tntp.parse_positions) or {}
    return tntp.to_network(
        roads, trips, positions, **{key: options[key] for key in _TNTP_OPTIONS if key in options}
    )


def _sheet_roles(book: dict[str, Sheet]) -> dict[str, Sheet]:
    """Sheets are known by their titles, or else by their headers."""
    titles = {
        "edges": "edges",
        "edge": "edges",
        "arcs": "edges",
        "links": "edges",
        "nodes": "nodes",
        "node": "nodes",
    }
    roles: dict[str, Sheet] = {}
    for title, sheet in book.items():
        role = (titles | {"series": "series", "time series": "series"}).get(sheets.plain_heading(title))
        if role and roles.setdefault(role, sheet) is not sheet:
            raise InputError(f"{roles[role].name} and {sheet.name} both hold the {role}; rename one")
    for sheet in (sheet for sheet in book.values() if all(sheet is not known for known in roles.values())):
        layouts = {"edges": tables.EDGES, "nodes": tables.NODES, "series": tables.SERIES}
        fitting = [
            role
            for role, layout in layouts.items()
            if sheets.find_header(sheet, layout.is_header) is not None
        ]
        role = "edges" if transportation.looks_like(sheet) else fitting[0] if fitting else None
        if role is None or roles.setdefault(role, sheet) is not sheet:
            text.warn(f"{sheet.name} is not used")
    if "edges" not in roles:
        raise InputError("no sheet is named 'edges', or has the columns 'from' and 'to'")
    return roles


def _read_tables(
    source: str | dict[str, Sheet], options: dict[str, Any], encoding: str | None, horizon: float | None
) -> Network:
    if isinstance(source, dict):
        roles = _sheet_roles(source)
    else:
        either = lambda cells: tables.EDGES.is_header(cells) or transportation.is_header(cells)  # noqa: E731
        roles = {"edges": sheets.csv_sheet(source, "", either)}
    for role, layout in (("nodes", tables.NODES), ("series", tables.SERIES)):
        if role in options:
            with at_place(name := os.fspath(options.pop(role))):
                other = _load(name, encoding)
                if role in roles or (isinstance(other, dict) and len(other) > 1):
                    raise InputError(f"there is more than one sheet that could hold the {role}")
                roles[role] = (
                    other.popitem()[1]
                    if isinstance(other, dict)
                    else sheets.csv_sheet(other, name, layout.is_header)
                )
    if sheets.find_header(roles["edges"], tables.EDGES.is_header) is None and transportation.looks_like(
        roles["edges"]
    ):
        for role in roles.keys() - {"edges"}:
            raise InputError(f"a transportation table has its supplies in the margins and takes no {role}")
        return transportation.parse(roles["edges"], options.get("decimal"))
    return tables.parse(roles["edges"], roles.get("nodes"), roles.get("series"), horizon=horizon, **options)


def _let_surplus_stay(network: Network) -> None:
    """A node "surplus" takes, free of cost, what each supplier keeps."""
    columns = columns_of(network)
    if columns.horizon is not None or len(columns.parts) > 1:
        raise InputError("keep_surplus needs a static network without parts; over time, use a reservoir")
    supply, name = columns.nodes.supply.tolist(), "surplus"
    while name in columns.nodes.ids:
        name += "'"
    lossless = columns.edges.lossless and not len(columns.controls)
    if lossless and math.fsum(supply) <= 0:
        return
    placed = not any(map(math.isnan, columns.nodes.x))
    position = [columns.nodes.x.max(), columns.nodes.y.min() - 1] if placed else None
    # With losses or inputs the surplus is not known in advance, so these edges deliver nothing.
    network.add_node(name, -math.fsum(supply) if lossless else 0.0, position=position)
    for node, amount in zip(columns.nodes.ids, supply, strict=True):
        if amount > 0:
            network.add_edge(node, name, capacity=amount, gain=float(lossless))


def write(network: Network, path: FilePath) -> None:
    """Write a network as .json, or in DIMACS as .min or .dimacs. A further .gz packs it."""
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    columns_of(network)
    with at_place(os.fspath(path)):
        require_choice("network format", suffix, (".json", ".min", ".dimacs"))
        data = (json_format.dump(network) if suffix == ".json" else dimacs.dump(network)).encode()
    with atomic_path(path) as draft:
        draft.write_bytes(gzip.compress(data, 6, mtime=0) if name.endswith(".gz") else data)


def examples() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folder = (
        package / "data" if (package / "data").is_dir() else package.parent.parent / "data"
    )  # in a checkout
    return {path.stem: path for path in sorted(folder.glob("*.json"))}


def example(name: str = "paper") -> Network:
    """One of the small networks that come with phflow."""
    require_choice("example", name, examples())
    return read(examples()[name])
