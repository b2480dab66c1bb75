"""Reads and writes phflow's own JSON format."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from phflow._common import brief, require_choice
from phflow.errors import InputError
from phflow.io import text
from phflow.network import records
from phflow.network.composition import Assembly, Join
from phflow.network.demand import Demand
from phflow.network.network import Network
from phflow.network.question import Question
from phflow.network.records import EDGE_KEYS, NODE_KEYS, Row
from phflow.network.values import as_count, as_list, as_mapping, at_place

FORMAT = 1
_CONTENTS = ("nodes", "edges", "ports", "copies", "joins")
_SETTINGS = ("name", "horizon", "start", "time_unit")
_TOP = ("format", *_SETTINGS, "question", "parts", *_CONTENTS, "trips", "commodities")
_NODE = ("id", *NODE_KEYS)
_EDGE = ("from", "to", "id", *EDGE_KEYS)
_COUNTER = re.compile(r"\{i([+-]\d{1,9})?\}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        keys = [key for key, _ in pairs]
        twice = next(key for key in found if keys.count(key) > 1)
        raise InputError(f"the key {brief(twice)} occurs twice in {brief(found)}")
    return found


def _load(content: str) -> Any:
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        cut = "; the file seems truncated" if error.pos >= len(content.rstrip()) else ""
        raise InputError(f"line {error.lineno}, column {error.colno}: {error.msg}{cut}") from None
    except RecursionError:
        raise InputError("it is nested far deeper than any network file") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"a number is out of range ({error})") from None


def parse(content: str) -> Network:
    top = _load(content)
    version = top.get("format", FORMAT) if isinstance(top, dict) else FORMAT
    if version != FORMAT or isinstance(version, bool):
        raise InputError(f"this release reads format {FORMAT}, but the file has format {brief(version)}")
    required = () if isinstance(top, dict) and "copies" in top else ("nodes", "edges")
    top = as_mapping("network", top, _TOP, required)
    network = Network(**{key: top[key] for key in _SETTINGS if top.get(key) is not None})
    network._question = Question.parse(top.get("question", {}))
    reader = _Reader(top.get("parts", {}))
    reader.fill(network._edited(), top)
    if top.keys() & {"trips", "commodities"}:
        network._demand = Demand.parse(network._assembly.flat(), top)
    for name in reader.definitions.keys() - reader.built.keys():
        reader.part(name)
        text.warn(f"the part {name!r} has no copy")
    return network


def _entries(spec: Row, section: str, known: tuple[str, ...], required: tuple[str, ...], add: Any) -> None:
    """Call `add` on each entry of a section, and put the entry's index into any error."""
    k = 0
    entries = as_list(section, spec.get(section, []))
    try:
        for k, entry in enumerate(entries):  # noqa: B007 (k names the place below)
            add(as_mapping("entry", entry, known, required))
    except InputError as error:
        raise InputError(f"{section}[{k}]: {error}") from None


def _repeats(entry: Row, keys: tuple[str, ...]) -> Iterator[Row]:
    """Yield the entry or, if it has a "count", a copy for i = 1, 2, … with "{i}" and "{i+1}" filled in."""
    if "count" not in entry:
        yield entry
        return
    count = as_count("count", entry.pop("count"), least=0)
    if count > text.MOST_COPIES:
        raise InputError(f"a count of {count} is above the limit of {text.MOST_COPIES:,}")

    def filled(name: Any, i: int) -> Any:
        return _COUNTER.sub(lambda m: str(i + int(m[1] or 0)), name) if isinstance(name, str) else name

    for i in range(1, count + 1):
        yield entry | {key: filled(entry[key], i) for key in keys if key in entry}


class _Reader:
    def __init__(self, definitions: Any) -> None:
        if not isinstance(definitions, dict):
            raise InputError(f"parts must be an object with a key per part, not {brief(definitions)}")
        self.definitions = definitions
        self.built: dict[str, Assembly] = {}
        self._open: list[str] = []

    def part(self, name: Any) -> Assembly:
        require_choice("part", name, self.definitions)
        if name in self._open:
            raise InputError(f"the part {name!r} contains itself")
        if name not in self.built:
            if len(self._open) >= text.MOST_NESTING:
                raise InputError(f"parts are nested deeper than the limit of {text.MOST_NESTING}")
            self._open.append(name)
            with at_place(f"part {name!r}"):
                self.fill(part := Assembly(), as_mapping("part", self.definitions[name], _CONTENTS))
            self.built[self._open.pop()] = part
        return self.built[name]

    def fill(self, assembly: Assembly, spec: Row) -> None:
        store = assembly.store

        def add_copies(entry: Row) -> None:
            for copy in _repeats(entry, ("name",)):
                assembly.add_copy(copy["name"], self.part(copy["part"]))
                nodes, edges, copies = assembly.copied
                text.require_within_limits(nodes, edges)
                if copies > text.MOST_COPIES or assembly.depth > text.MOST_NESTING:
                    raise InputError(
                        f"parts are limited to {text.MOST_COPIES:,} copies, {text.MOST_NESTING} deep"
                    )

        def add_joins(entry: Row) -> None:
            for join in _repeats(entry, ("from", "to", "id")):
                assembly.join(join.pop("from"), join.pop("to"), join.pop("id", None), join)

        _entries(spec, "nodes", _NODE, ("id",), lambda node: store.add_node(node["id"], node))
        _entries(
            spec, "edges", _EDGE, ("from", "to"), lambda e: store.add_edge(e["from"], e["to"], e.get("id"), e)
        )
        _entries(spec, "copies", ("name", "part", "count"), ("name", "part"), add_copies)
        _entries(spec, "joins", (*_EDGE, "count"), ("from", "to"), add_joins)
        if not isinstance(ports := spec.get("ports", {}), dict):
            raise InputError(f"ports must be an object with a key per port, not {brief(ports)}")
        for name, members in ports.items():
            assembly.add_port(name, members)


def plain(value: Any, place: Any) -> Any:
    """Return a value in a form that JSON can hold: infinity becomes None, and a whole number an int."""
    if isinstance(value, dict):
        return {key: plain(item, place) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item, place) for item in value]
    if callable(value):
        raise InputError(f"{place} has a Python function, which no file can hold")
    if isinstance(value, float) and math.isinf(value):
        return None
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _join_record(join: Join) -> Row:
    ends: Row = {key: join.record[key] for key in ("from", "to", "id") if key in join.record}
    if len(ends) == len(join.record):
        return ends

    def record(row: Row, defaults: Row) -> Row:
        return records.priced_record({key: x for key, x in row.items() if x != defaults.get(key)})

    data = record(records.edge_row(join.record, ""), records.EDGE_DEFAULTS)
    if join.record.get("pump") is not None:
        data["pump"] = record(records.control_row("pump", join.record["pump"], ""), records.CONTROL_DEFAULTS)
    return ends | (data or {"lower": 0})  # without any data it would read as a two-way join


class _Writer:
    def __init__(self) -> None:
        self.parts: dict[str, str] = {}  # the text of each distinct part -> its name

    def sections(self, assembly: Assembly, indent: str, **further: Iterator[Row]) -> list[str]:
        def line(record: Row) -> str:
            is_edge = "from" in record
            place = (
                f"edge {record['from']!r} to {record['to']!r}" if is_edge else f"node {record.get('id')!r}"
            )
            return f"{indent}  {json.dumps(plain(record, place), ensure_ascii=False)}"

        copies = [{"name": name, "part": self.name_of(part)} for name, part in assembly.copies.items()]
        lists = {"nodes": assembly.store.node_records(), "edges": assembly.store.edge_records()}
        lists |= {"copies": iter(copies)} if copies else {}
        lists |= {"joins": map(_join_record, assembly.joins)} if assembly.joins else {}
        found = []
        for key, entries in (lists | further).items():
            body = ",\n".join(map(line, entries))
            found.append(f'{indent}"{key}": [\n{body}\n{indent}]' if body else f'{indent}"{key}": []')
        if assembly.ports:
            found.append(f'{indent}"ports": {json.dumps(assembly.ports, ensure_ascii=False)}')
        return found

    def name_of(self, part: Assembly) -> str:
        body = ",\n".join(self.sections(part, " " * 6))
        return self.parts.setdefault(body, f"part{len(self.parts) + 1}")


def dump(network: Network) -> str:
    """Return a network as JSON, a line per node and edge, without default values. Equal parts are shared."""
    settings: Row = {"format": FORMAT, "name": network.name or None, "horizon": network.horizon}
    settings["start"] = network.start and network.start.isoformat()
    settings["time_unit"] = None if network.time_unit == "h" else network.time_unit
    settings["question"] = network._question.record() or None
    lines = [f'  "{key}": {json.dumps(plain(x, ""))}' for key, x in settings.items() if x is not None]
    writer = _Writer()
    contents = writer.sections(network._assembly, "  ", **network._demand.records())
    if writer.parts:
        parts = ",\n".join(f'    "{name}": {{\n{body}\n    }}' for body, name in writer.parts.items())
        lines.append(f'  "parts": {{\n{parts}\n  }}')
    return "{\n" + ",\n".join(lines + contents) + "\n}\n"
