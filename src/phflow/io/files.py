"""`read` and `write`. A file's format is recognized by its content."""

from __future__ import annotations

import gzip
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from phflow._common import FilePath, atomic_path, brief, require_choice
from phflow.errors import InputError
from phflow.io import commalab, dimacs, json_format, text, tntp
from phflow.io.account import Account
from phflow.network.demand import Listed
from phflow.network.durations import SECONDS_PER_UNIT, in_units
from phflow.network.network import Network, network_data
from phflow.network.store import Store
from phflow.network.values import as_positive, at_place

_TNTP_OPTIONS = ("destination", "objective", "toll_weight", "distance_weight")
_OPTIONS = {
    "JSON": (),
    "DIMACS": (),
    "CommaLab": (),
    "TNTP": ("trips", "nodes", "decimal", *_TNTP_OPTIONS),
    "table": ("nodes", "series", "trips", "sheets", "columns", "decimal", "dates", "timezone", "time_unit"),
}


def read(
    path: FilePath,
    *,
    nodes: FilePath | Sequence[FilePath] | None = None,
    series: FilePath | Sequence[FilePath] | None = None,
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
    columns: Mapping[str, str | int | None] | None = None,
    sheets: str | Sequence[str] | None = None,
    timezone: str | None = None,
    time_unit: str | None = None,
) -> Network:
    """Read a Network from a file, or from a folder of tables.

    path               JSON, DIMACS, TNTP, CommaLab, CSV or .xlsx, gzipped or not; the content tells which
    nodes, series      tables beside the edges, one file or several. TNTP: `nodes` holds the coordinates.
    trips              a list or a matrix of trips, or a TNTP file; beside NAME_net.tntp, NAME_trips.tntp
    destination        TNTP: route only the trips to this zone, as one commodity
    objective          TNTP: "equilibrium" (the default) or "system"
    toll_weight, distance_weight
                       TNTP: what a unit of toll or length adds to the travel time
    horizon            sets or replaces the horizon
    keep_surplus       supply that nobody demands may stay where it is
    decimal, dates     tables, if their cells are ambiguous: "." or ","; "dmy" or "mdy"
    encoding           of text that is not UTF-8, UTF-16 or Windows-1252
    columns            tables: what a heading or a title means, as {"cost": "EUR per pallet"};
                       None says that there is no such column
    sheets             tables: read only these sheets of a workbook, or files of a folder
    timezone           tables: that of dates without one, such as "Europe/Berlin"
    time_unit          tables: that of the horizon and of rates: "s", "min", "h" or "d"

    Raises InputError, with the line or cell, for input that is invalid or ambiguous. Data that are not used,
    and guesses, give an InputWarning.
    """
    return read_into(Account(), **locals())  # passes on every argument by its name


def read_into(
    account: Account,
    path: FilePath,
    horizon: float | None = None,
    keep_surplus: bool = False,
    encoding: str | None = None,
    **given: Any,
) -> Network:
    """Do what `read` does, and record in `account` how the input was understood, even up to an error."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {brief(path)}")
    options = {name: value for name, value in given.items() if value is not None}
    require_choice("decimal mark", options.get("decimal", "."), (".", ","))
    require_choice("date order", options.get("dates", "dmy"), ("dmy", "mdy"))
    require_choice("time_unit", options.get("time_unit", "h"), SECONDS_PER_UNIT)
    for name in options.keys() & {"nodes", "series", "sheets"}:
        value = options[name]
        options[name] = [value] if isinstance(value, str | os.PathLike) else list(value)
    with at_place(os.fspath(path)):
        try:
            network = _parse(Path(path), options, encoding, horizon, account)
            if horizon is not None:
                network.horizon = horizon
            if keep_surplus or (account.surplus_stays and network.horizon is None):
                _let_surplus_stay(network)
            network_data(network)
        except MemoryError:
            raise InputError("there is not enough memory to read it") from None
    return network


def _parse(
    path: Path, options: dict[str, Any], encoding: str | None, horizon: Any, account: Account
) -> Network:
    data = None if path.is_dir() else text.read_bytes(path)
    content = "" if data is None or text.is_workbook(data) else text.decode(data, encoding)
    kind = _format_of(content)
    if name := min(options.keys() - _OPTIONS[kind], default=None):
        raise InputError(f"the option {name} does not apply to a {kind} file")
    if kind == "table":
        from phflow.io.tables.sources import read_tables

        if horizon is not None:
            options["horizon"] = as_positive("horizon", in_units(horizon, options.get("time_unit", "h")))
        del content  # the table reader decodes it again, and checks for garbled names
        trips = options.pop("trips", None)
        if trips is None or not _is_tntp(trips, encoding):
            options["trips"] = [] if trips is None else [trips]
            return read_tables(path, data, account, encoding=encoding, **options)
        network = read_tables(path, data, account, encoding=encoding, has_commodities=True, **options)
        numbered = {int(node): node for node in network_data(network).nodes.ids if str(node).isdecimal()}
        listed = _read_trips(trips, set(numbered), options, encoding, account)
        listed = listed._replace(places=[numbered[int(v)] for v in listed.places])
        network._demand = network._demand.with_trips(listed)
        return network
    account.found(path.name, f"a network in {kind}")
    if kind == "TNTP":
        return _read_tntp(path, content, options, encoding, account)
    network = {"JSON": json_format, "DIMACS": dimacs, "CommaLab": commalab}[kind].parse(content)
    if network.horizon is None and not (network._assembly.copies or network._assembly.joins):
        _find_surplus_node(network._assembly.store)
    return network


def _format_of(content: str) -> str:
    if re.match(r'\s*(\{|\[\s*[\[{"\]\d])|(.*\n){1,5}\s*\{\s*"(format|name|nodes|edges)"', content[:100_000]):
        return "JSON"
    formats = {"DIMACS": dimacs, "TNTP": tntp, "CommaLab": commalab}
    return next((name for name, module in formats.items() if module.looks_like(content)), "table")


def _is_tntp(trips: FilePath, encoding: str | None) -> bool:
    with at_place(str(trips)):
        data = text.read_bytes(trips)
        return not text.is_workbook(data) and tntp.looks_like_trips(text.decode(data, encoding))


def _read_trips(
    path: FilePath, nodes: Collection[int], options: dict[str, Any], encoding: str | None, account: Account
) -> Listed:
    account.found(os.path.basename(path), "the trips")
    is_table = ".tntp" not in os.path.basename(path).lower() and not _is_tntp(path, encoding)
    with at_place(str(path)):
        if not is_table:
            return tntp.parse_trips(text.decode(text.read_bytes(path), encoding), nodes)
        from phflow.io.tables.sources import read_trip_tables

        return read_trip_tables(Path(path), nodes, encoding, options.get("decimal"))


def _read_tntp(
    path: Path, content: str, options: dict[str, Any], encoding: str | None, account: Account
) -> Network:
    roads, positions = tntp.parse_roads(content), {}
    if len(options.get("nodes", ())) > 1:
        raise InputError("a TNTP network takes one file of coordinates")
    if not (of_trips := options.get("trips") or tntp.file_beside(path, "trip")):
        raise InputError("there is no NAME_trips.tntp beside it; name the trips file with --trips")
    trips = _read_trips(of_trips, roads.nodes, options, encoding, account)
    if of_nodes := next(iter(options.get("nodes", ())), None) or tntp.file_beside(path, "node"):
        account.found(os.path.basename(of_nodes), "the coordinates")
        with at_place(str(of_nodes)):
            positions = tntp.parse_positions(text.decode(text.read_bytes(of_nodes), encoding), roads.nodes)
    settings = {key: options[key] for key in _TNTP_OPTIONS if key in options}
    return tntp.to_network(roads, trips, positions, **settings)


def _let_surplus_stay(network: Network) -> None:
    """Let each supplier keep, free of cost, what it does not ship; also after the network is edited."""
    data = network_data(network)
    if data.horizon is not None or len(data.parts) > 1:
        raise InputError("keep_surplus needs a static network without parts; over time, use a reservoir")
    assembly = network._edited()
    if data.commodities is not None:  # a node "surplus" would need a demand of each commodity
        network._question = replace(data.question, optional=data.question.optional or "supply")
        return
    # Without parts a join is an ordinary edge, and its gain matters to the surplus.
    assembly.store, assembly.joins = assembly.flat(), []
    assembly.store.balance_surplus()


def _find_surplus_node(store: Store) -> None:
    """Recognize the node that `Store.balance_surplus` added before saving, so that edits still update it."""
    name = "surplus"
    while not isinstance(store.node_ids, range) and name in store.node_rows:
        sink, supply, edges = store.node_rows[name], store.nodes.column("supply"), store.edges.columns()
        into, total = edges["head"] == sink, store.known_surplus(but=name)
        capacity = np.bincount(edges["tail"][into], edges["capacity"][into], len(supply))
        takes_all = supply[sink] == -(total or 0) and (edges["gain"][into] == (total is not None)).all()
        if into.any() and takes_all and np.array_equal(capacity, np.maximum(supply, 0)):
            store.keeps_surplus, store.surplus = True, name
        name += "'"


def write(network: Network, path: FilePath) -> None:
    """Write a network to a file: as JSON if `path` ends in .json, or as DIMACS if in .min or .dimacs.

    A further .gz compresses the file. Raises InputError if the format cannot hold the network: no file holds
    a Python function, and DIMACS holds no horizon, gain, nonlinear cost or commodities.
    """
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    network_data(network)
    with at_place(os.fspath(path)):
        require_choice("network format", suffix, (".json", ".min", ".dimacs"))
        store, question = network._assembly.store, network._question
        if suffix == ".json" and store.keeps_surplus and store.surplus is None and not network._demand:
            # No node shows that supply may stay, so the file has to say it.
            network = network._asked(replace(question, optional=question.optional or "supply"))
        data = (json_format.dump(network) if suffix == ".json" else dimacs.dump(network)).encode()
    with atomic_path(path) as draft:
        draft.write_bytes(gzip.compress(data, 6, mtime=0) if name.endswith(".gz") else data)


def examples() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folder = package / "data"
    if not folder.is_dir():  # in a source checkout
        folder = package.parent.parent / "data"
    return {path.stem: path for path in sorted(folder.glob("*.json"))}


def example(name: str = "paper") -> Network:
    """Return one of the small networks that come with phflow. An unknown name raises InputError."""
    require_choice("example", name, examples())
    return read(examples()[name])
