"""Reads road networks in the TNTP format: with all their trips, or with those to one destination."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phflow._common import brief, number_text, require_choice
from phflow.errors import InputError
from phflow.io import text
from phflow.network.demand import Listed
from phflow.network.network import Network
from phflow.network.question import Question
from phflow.network.records import EdgeData
from phflow.network.values import as_number, at_place
from phflow.tolerances import TRIP_TOTAL_DOUBTFUL, TRIP_TOTAL_WRONG

OBJECTIVES = ("equilibrium", "system")


def looks_like_trips(content: str) -> bool:
    return looks_like(content) or bool(re.search(r"(?im)^\s*origin\s*\d+[\s;]*\d+\s*:", content[:100_000]))


def looks_like(content: str) -> bool:
    return bool(re.search(r"(?im)^\s*<(NUMBER OF|END OF METADATA)", content[:100_000]))


def file_beside(network: Path, word: str) -> Path | None:
    """Return the path of NAME_trips.tntp or NAME_node.tntp beside NAME_net.tntp, or None.

    `word` is "trip" or "node". The file may be gzipped, and case is ignored. A trips file with another NAME
    is accepted, with a warning, if the folder holds no other network and no other trips.
    """

    def parts(path: Path) -> tuple[str, str, str]:
        found = re.fullmatch(
            r"(.*?)[-_. ]?(net|trip|node)(?:s|work)?(?![a-z])(.*?)(\.tntp|\.txt)?(\.gz)?", path.name.lower()
        )
        return (found[1], found[2], found[3]) if found else ("", "", "")

    name, _, rest = parts(network)
    files = {path: parts(path) for path in sorted(network.parent.iterdir()) if path.is_file()}
    for wanted in ((name, word, rest), (name, word, "")):
        if matches := [path for path, found in files.items() if found == wanted]:
            return matches[0]
    others = [path for path, found in files.items() if found[1] == word and ".tntp" in path.name.lower()]
    networks = {found[0] for found in files.values() if found[1] == "net"}
    if word != "trip" or len(others) != 1 or len(networks) > 1:
        return None
    text.warn(
        f"the trips are read from {others[0].name}, the only such file beside it; --trips names another"
    )
    return others[0]


class Link(NamedTuple):
    """Travel time: free_flow_time · (1 + b · (flow / capacity)^power). The capacity is no bound."""

    tail: int
    head: int
    capacity: float
    length: float
    free_flow_time: float
    b: float
    power: float
    toll: float


@dataclass(frozen=True)
class Roads:
    nodes: range | set[int]
    first_through_node: int
    links: list[Link]
    toll_weight: float
    distance_weight: float


def _sections(content: str) -> tuple[dict[str, str], list[tuple[int, str]]]:
    """Return the metadata by tag, and the numbered data lines without their comments."""
    metadata, lines = {}, []
    for number, line in text.numbered_lines(content):
        if tag := re.match(r"<([^>]*)>(.*)", line):
            metadata[" ".join(tag[1].upper().split())] = tag[2].split("~")[0].strip()
        elif data := line.split("~")[0].strip():
            lines.append((number, data))
    return metadata, lines


def _count(metadata: dict[str, str], tag: str) -> int:
    if tag not in metadata:
        raise InputError(f"<{tag}> is missing; pass the network file, usually NAME_net.tntp")
    return text.whole_number(f"<{tag}>", metadata[tag])


def _node(word: str, nodes: Container[int]) -> int:
    node = text.whole_number("a node", word)
    if node not in nodes:
        known = f"the nodes are 1 to {len(nodes)}" if isinstance(nodes, range) else "no link touches it"
        raise InputError(f"unknown node {node}; {known}")
    return node


def _numbering(lines: list[tuple[int, str]], count: int) -> range | set[int]:
    """Return the node numbers: 1 to `count`, unless the links mostly use other numbers, as from a map."""
    words = {word for _, line in lines for word in line.split()[:2]}
    used = {int(word) for word in words if word.isascii() and word.isdecimal() and len(word) < 19}
    return used if 2 * sum(node > count for node in used) > count >= len(used) else range(1, count + 1)


def parse_roads(content: str) -> Roads:
    metadata, lines = _sections(content)
    count, declared = _count(metadata, "NUMBER OF NODES"), _count(metadata, "NUMBER OF LINKS")
    text.require_within_limits(count, declared)
    links, width, nodes = [], None, _numbering(lines, count)
    for number, line in lines:
        with at_place(f"line {number}"):
            words = line.replace(";", " ").split()
            width = width or max(len(words), 7)
            if len(words) != width:
                raise InputError(f"expected a link of {width} fields, found {len(words)}")
            numbers = [
                text.plain_number(name, w, 0) for name, w in zip(Link._fields[2:7], words[2:], strict=False)
            ]
            toll = text.plain_number("toll", words[8]) if width > 8 else 0.0
            link = Link(_node(words[0], nodes), _node(words[1], nodes), *numbers, toll)  # type: ignore[call-arg]
            if link.capacity == 0 and link.b * link.free_flow_time * link.power:
                raise InputError("a capacity of 0 makes the travel time infinite")
            links.append(link)
    if len(links) != declared:
        raise InputError(f"<NUMBER OF LINKS> is {declared}, but the file has {len(links)}")
    first = text.whole_number("<FIRST THRU NODE>", metadata.get("FIRST THRU NODE", "1"))
    weights = (
        text.plain_number(f"<{tag}>", metadata.get(tag, "0")) for tag in ("TOLL FACTOR", "DISTANCE FACTOR")
    )
    return Roads(nodes, first, links, *weights)


def parse_trips(content: str, nodes: Container[int]) -> Listed:
    """Parse a trips file into compact arrays, since a region may have millions of trips."""
    metadata, lines = _sections(content)
    origins, destinations, amounts = array("q"), array("q"), array("d")
    origin, earlier, seen, numbered = None, set[int](), set[int](), dict[str, int]()
    for number, line in lines:
        with at_place(f"line {number}"):
            if heading := re.match(r"origin\s*([^\s;]*)(.*)", line, re.IGNORECASE):
                origin, line = _node(heading[1], nodes), heading[2]
                before = zip(origins, destinations, strict=True) if origin in earlier else ()
                seen = {end for start, end in before if start == origin}
                earlier.add(origin)
            for entry in filter(str.strip, line.split(";")):
                word, colon, amount = entry.partition(":")
                if origin is None or not colon:
                    raise InputError(
                        f"expected 'Origin N' or 'destination : trips;', found {brief(entry.strip())}"
                    )
                if word not in numbered:
                    numbered[word] = _node(word.strip(), nodes)
                if (destination := numbered[word]) in seen:
                    raise InputError(f"duplicate trips from {origin} to {destination}")
                seen.add(destination)
                origins.append(origin)
                destinations.append(destination)
                amounts.append(text.plain_number("the number of trips", amount.strip(), least=0))
    if not amounts:
        raise InputError("it lists no trips")
    if "TOTAL OD FLOW" in metadata:
        declared, found = text.plain_number("<TOTAL OD FLOW>", metadata["TOTAL OD FLOW"]), sum(amounts)
        mismatch = f"<TOTAL OD FLOW> is {number_text(declared)}, but the trips add up to {number_text(found)}"
        if not math.isclose(declared, found, rel_tol=TRIP_TOTAL_WRONG):
            raise InputError(f"{mismatch}; is the file truncated?")
        if not math.isclose(declared, found, rel_tol=TRIP_TOTAL_DOUBTFUL):
            text.warn(mismatch)
    places, ends = np.unique([origins, destinations], return_inverse=True)
    origin_rows, destination_rows = ends.reshape(2, -1)
    return Listed(places.tolist(), origin_rows, destination_rows, np.array(amounts))


def parse_positions(content: str, nodes: Container[int]) -> dict[int, list[float]]:
    positions = {}
    for k, (number, line) in enumerate(_sections(content)[1]):
        words = line.replace(";", " ").split()
        if k == 0 and not line[0].isdigit():
            continue  # the header
        with at_place(f"line {number}"):
            if len(words) != 3:
                raise InputError(f"expected a node, x and y, found {len(words)} fields")
            position = [text.plain_number("a coordinate", word) for word in words[1:]]
            positions[_node(words[0], nodes)] = position
    return positions


def _supplies(trips: Listed, destination: object) -> dict[int, float]:
    """Return the node supplies that state the trips to one destination as a single commodity."""
    chosen = text.whole_number("the destination", str(destination))
    moving = trips.only(trips.origin != trips.destination)
    arriving = np.bincount(moving.destination, moving.amount, len(trips.places))
    if chosen not in trips.places or not arriving[end := trips.places.index(chosen)]:
        busiest = np.argsort(-arriving, kind="stable")[:5]
        largest = ", ".join(
            f"{trips.places[k]} ({number_text(arriving[k])} trips)" for k in busiest if arriving[k]
        )
        raise InputError(f"no trips end at node {chosen}; the largest destinations are {largest}")
    origins, _, amounts = moving.only(moving.destination == end).named()
    return {**dict(zip(map(int, origins), amounts, strict=True)), chosen: -math.fsum(amounts)}


def _costs(link: Link, toll: float, distance: float, is_system: bool) -> EdgeData:
    """Return a link's cost: the integral of its travel time (Beckmann), or the total time of its users."""
    delay = link.free_flow_time * link.b
    cost = link.free_flow_time + toll * link.toll + distance * link.length + (0 if link.power else delay)
    if not (delay and link.power):
        return {"cost": cost}
    try:
        coefficient = delay / link.capacity**link.power / (1 if is_system else link.power + 1)
    except ArithmeticError:
        raise InputError(f"link {link.tail} to {link.head}: capacity^power is out of range") from None
    return {"cost": cost, "congestion": {"coefficient": coefficient, "power": link.power + 1}}


def to_network(
    roads: Roads,
    trips: Listed,
    positions: dict[int, list[float]],
    destination: object = None,
    objective: str = "equilibrium",
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Network:
    require_choice("objective", objective, OBJECTIVES)
    toll = as_number("toll_weight", roads.toll_weight if toll_weight is None else toll_weight)
    distance = as_number(
        "distance_weight", roads.distance_weight if distance_weight is None else distance_weight
    )
    network, has_all = Network(), destination is None
    network._question = Question(system=objective == "system")
    supplies = {} if has_all else _supplies(trips, destination)
    made = trips.only(trips.amount > 0)
    used = np.union1d(made.origin, made.destination).tolist() if has_all else []
    if has_all and not used:
        raise InputError("all its trips are 0")
    ends = (end for link in roads.links for end in link[:2])
    for node in sorted({*supplies, *positions, *ends, *(int(trips.places[k]) for k in used)}):
        is_open = node >= roads.first_through_node or not has_all
        network.add_node(node, supplies.get(node, 0.0), position=positions.get(node), through=is_open)
    for link in roads.links:
        data = _costs(link, toll, distance, objective == "system")
        if has_all:
            # Where it delays nobody, the capacity of a link is a placeholder.
            data["design_volume"] = link.capacity if link.b and link.power and link.capacity else None
        elif link.head < roads.first_through_node and supplies.get(link.head, 0) >= 0:
            # A zone is not passed through. Its links stay, closed, so that flows keep the file's order.
            data["capacity"] = 0
        network.add_edge(link.tail, link.head, **data)
    if has_all:
        network._demand = network._demand.with_trips(trips)
    return network
