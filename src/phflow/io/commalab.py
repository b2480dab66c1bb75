"""The format of the planar and grid problems in the CommaLab collection: commodities that share capacities.

the numbers of nodes, of edges and of trips, a line each
TAIL HEAD COST CAPACITY, for each edge
ORIGIN DESTINATION AMOUNT, for each trip
"""

from __future__ import annotations

import re

import numpy as np

from phflow.errors import InputError
from phflow.io import text
from phflow.network.demand import Listed
from phflow.network.network import Network
from phflow.network.values import at_place


def looks_like(content: str) -> bool:
    return bool(re.match(r"\s*(\d+[ \t]*\n\s*){3}\d+[ \t]+\d+([ \t]+[-+.\deE]+){2}[ \t]*\n", content[:1000]))


def _entry(line: str, names: tuple[str, ...], count: int) -> list[float]:
    """Parse the line of an edge or a trip: two nodes, and then numbers."""
    words = line.split()
    if len(words) != len(names):
        raise InputError(f"expected {', '.join(names)}, found {len(words)} fields")
    ends = [text.whole_number(name, word) for name, word in zip(names[:2], words, strict=False)]
    if unknown := [node for node in ends if not 1 <= node <= count]:
        raise InputError(f"unknown node {unknown[0]}; the nodes are 1 to {count}")
    named = zip(names[2:], words[2:], strict=True)
    return [*ends, *(text.plain_number(name, word, -np.inf if name == "cost" else 0) for name, word in named)]


def parse(content: str) -> Network:
    lines = list(text.numbered_lines(content))
    nodes, edges, trips = (text.whole_number("a count", line) for _, line in lines[:3])
    if len(lines) != 3 + edges + trips:
        raise InputError(
            f"it declares {edges} edges and {trips} trips, but has {len(lines) - 3} lines for them; "
            "is it truncated?"
        )
    entries = []
    for k, (number, line) in enumerate(lines[3:]):
        names = ("tail", "head", "cost", "capacity") if k < edges else ("origin", "destination", "amount")
        with at_place(f"line {number}"):
            entries.append(_entry(line, names, nodes))
    links, demands = np.reshape(entries[:edges], (-1, 4)), np.reshape(entries[edges:], (-1, 3))
    ids = np.union1d(links[:, :2], demands[:, :2]).astype(int)
    tail, head = np.searchsorted(ids, links[:, :2]).T
    network = Network()
    network._edited().store.fill(
        ids.tolist(), {}, {"tail": tail, "head": head, "cost": links[:, 2], "capacity": links[:, 3]}
    )
    origin, destination = np.searchsorted(ids, demands[:, :2]).T
    network._demand = network._demand.with_trips(Listed(ids.tolist(), origin, destination, demands[:, 2]))
    return network
