"""Road networks in the TNTP format, as the single-commodity problem of all trips to one destination."""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from phflow._common import brief, number_text, require_choice
from phflow.errors import InputError
from phflow.io import text
from phflow.network.keywords import PowerCost
from phflow.network.network import Network
from phflow.network.values import as_number, at_place
from phflow.tolerances import TRIP_TOTAL_DOUBTFUL, TRIP_TOTAL_WRONG

OBJECTIVES = ("equilibrium", "system")


def looks_like(content: str) -> bool:
    return bool(
        re.search(r"^\s*<(NUMBER OF|END OF METADATA)", content[:100_000], re.MULTILINE | re.IGNORECASE)
    )


def file_beside(network: Path, word: str) -> Path | None:
    """NAME_trips.tntp or NAME_node.tntp for NAME_net.tntp: in any case, gzipped or not.

    Under another NAME it is taken only for the trips, and only if the folder holds no other network or trips.
    """

    def parts(path: Path) -> tuple[str, str, str]:
        found = re.fullmatch(
            r"(.*?)[-_. ]?(net|trip|node)(?:s|work)?(?![a-z])(.*?)(\.tntp|\.txt)?(\.gz)?", path.name.lower()
        )
        return (found[1], found[2], found[3]) if found else ("", "", "")

    name, _, rest = parts(network)
    files = {path: parts(path) for path in sorted(network.parent.iterdir()) if path.is_file()}
    for wanted in ((name, word, rest), (name, word, "")):
        for path in (path for path, found in files.items() if found == wanted):
            return path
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
    nodes: int
    first_through_node: int
    links: list[Link]
    toll_weight: float
    distance_weight: float


def _sections(content: str) -> tuple[dict[str, str], list[tuple[int, str]]]:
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


def _node(word: str, count: int) -> int:
    node = text.whole_number("a node", word)
    if not 1 <= node <= count:
        raise InputError(f"unknown node {node}; the nodes are 1 to {count}")
    return node


def parse_roads(content: str) -> Roads:
    metadata, lines = _sections(content)
    count, declared = _count(metadata, "NUMBER OF NODES"), _count(metadata, "NUMBER OF LINKS")
    text.require_within_limits(count, declared)
    links, width = [], None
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
            link = Link(_node(words[0], count), _node(words[1], count), *numbers, toll)  # type: ignore[call-arg]
            if link.capacity == 0 and link.b * link.free_flow_time * link.power:
                raise InputError("a capacity of 0 makes the travel time infinite")
            links.append(link)
    if len(links) != declared:
        raise InputError(f"<NUMBER OF LINKS> is {declared}, but the file has {len(links)}")
    first = text.whole_number("<FIRST THRU NODE>", metadata.get("FIRST THRU NODE", "1"))
    weights = (
        text.plain_number(f"<{tag}>", metadata.get(tag, "0")) for tag in ("TOLL FACTOR", "DISTANCE FACTOR")
    )
    return Roads(count, first, links, *weights)


def parse_trips(content: str, nodes: int) -> dict[tuple[int, int], float]:
    """Trips by origin and destination."""
    metadata, lines = _sections(content)
    trips: dict[tuple[int, int], float] = {}
    origin = None
    for number, line in lines:
        with at_place(f"line {number}"):
            if heading := re.match(r"origin\s*([^\s;]*)(.*)", line, re.IGNORECASE):
                origin, line = _node(heading[1], nodes), heading[2]
            for entry in filter(str.strip, line.split(";")):
                destination, colon, amount = entry.partition(":")
                if origin is None or not colon:
                    raise InputError(
                        f"expected 'Origin N' or 'destination : trips;', found {brief(entry.strip())}"
                    )
                pair = origin, _node(destination.strip(), nodes)
                if pair in trips:
                    raise InputError(f"duplicate trips from {pair[0]} to {pair[1]}")
                trips[pair] = text.plain_number("the number of trips", amount.strip(), least=0)
    if not trips:
        raise InputError("it lists no trips")
    if "TOTAL OD FLOW" in metadata:
        declared, found = text.plain_number("<TOTAL OD FLOW>", metadata["TOTAL OD FLOW"]), sum(trips.values())
        mismatch = f"<TOTAL OD FLOW> is {number_text(declared)}, but the trips add up to {number_text(found)}"
        if not math.isclose(declared, found, rel_tol=TRIP_TOTAL_WRONG):
            raise InputError(f"{mismatch}; is the file truncated?")
        if not math.isclose(declared, found, rel_tol=TRIP_TOTAL_DOUBTFUL):
            text.warn(mismatch)
    return trips


def parse_positions(content: str, nodes: int) -> dict[int, list[float]]:
    positions = {}
    for k, (number, line) in enumerate(_sections(content)[1]):
        words = line.replace(";", " ").split()
        if k == 0 and not line[0].isdigit():
            continue  # the header
        with at_place(f"line {number}"):
            if len(words) != 3:
                raise InputError(f"expected a node, x and y, found {len(words)} fields")
            positions[_node(words[0], nodes)] = [
                text.plain_number("a coordinate", word) for word in words[1:]
            ]
    return positions


def _supplies(trips: dict[tuple[int, int], float], destination: object) -> dict[int, float]:
    arriving: Counter[int] = Counter()
    for (origin, end), amount in trips.items():
        arriving[end] += amount if origin != end else 0  # type: ignore[assignment]
    largest = ", ".join(
        f"{node} ({number_text(amount)} trips)" for node, amount in arriving.most_common(5) if amount
    )
    if destination is None:
        raise InputError(
            "phflow routes a single commodity: the trips to one destination. "
            f"Choose it with --destination; the largest are {largest}"
        )
    chosen = text.whole_number("the destination", str(destination))
    if not arriving[chosen]:
        raise InputError(f"no trips end at node {chosen}; the largest destinations are {largest}")
    supplies = {origin: amount for (origin, end), amount in trips.items() if end == chosen != origin}
    return supplies | {chosen: -math.fsum(supplies.values())}


def to_network(
    roads: Roads,
    trips: dict[tuple[int, int], float],
    positions: dict[int, list[float]],
    destination: object = None,
    objective: str = "equilibrium",
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Network:
    """A link costs the integral of its travel time (Beckmann), or for "system" the time of all its users."""
    require_choice("objective", objective, OBJECTIVES)
    toll = as_number("toll_weight", roads.toll_weight if toll_weight is None else toll_weight)
    distance = as_number(
        "distance_weight", roads.distance_weight if distance_weight is None else distance_weight
    )
    supplies = _supplies(trips, destination)
    network = Network()
    for node in sorted({*supplies, *positions, *(end for link in roads.links for end in link[:2])}):
        network.add_node(node, supplies.get(node, 0.0), position=positions.get(node))
    for link in roads.links:
        delay = link.free_flow_time * link.b
        cost = link.free_flow_time + toll * link.toll + distance * link.length + (0 if link.power else delay)
        congestion: PowerCost | None = None
        if delay and link.power:
            try:
                coefficient = (
                    delay / link.capacity**link.power / (1 if objective == "system" else link.power + 1)
                )
            except ArithmeticError:
                raise InputError(f"link {link.tail} to {link.head}: capacity^power is out of range") from None
            congestion = {"coefficient": coefficient, "power": link.power + 1}
        # A zone is not passed through. Its links stay, closed, so that flows keep the file's order.
        closed = link.head < roads.first_through_node and supplies.get(link.head, 0) >= 0
        network.add_edge(
            link.tail, link.head, cost=cost, congestion=congestion, capacity=0 if closed else None
        )
    return network
