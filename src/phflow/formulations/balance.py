"""Flow conservation, in one Block per part where the network has parts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from phflow.formulations.terms import total
from phflow.network.columns import Columns
from phflow.network.graph import incident

Terms = Sequence[list[Any]]  # for each time, a term per edge


def net_outflows(network: Columns, leaving: Terms, arriving: Terms) -> list[list[list[Any]]]:
    """For each time and node, the terms of A·x."""
    count, edges = len(network.nodes), network.edges
    stars = list(zip(incident(count, edges.tail), incident(count, edges.head), strict=True))
    return [
        [[left[k] for k in outgoing] + [come[k] for k in incoming] for outgoing, incoming in stars]
        for left, come in zip(leaving, arriving, strict=True)
    ]


def add_balance(
    block: Any,
    network: Columns,
    leaving: Terms,
    arriving: Terms,
    supply: Terms,
    points: Any = None,
    other_terms: Callable[[int, int], list[Any]] = lambda node, moment: [],
) -> list[Any]:
    """balance[v, t]:  what leaves v − what arrives at v + other terms = supply[v, t].

    Returns the constraints by time and then node. A static network has no `points`.
    """
    time = () if points is None else (points,)
    owners = [block]
    if len(network.parts) > 1:
        owners = _add_part_blocks(block, network, leaving, time)
        leaving, arriving = _add_ports(block, owners, network, (leaving, arriving), time)
    outflows = net_outflows(network, leaving, arriving)
    moments = [()] if points is None else [(t,) for t in points]
    constraints: list[Any] = [None] * (len(moments) * len(network.nodes))
    for owner, path, members in zip(
        owners, network.parts, incident(len(owners), network.nodes.part), strict=False
    ):
        ids = [_local(network.nodes.ids[v], path) for v in members]
        owner.balance = pyo.Constraint(block.nodes if len(owners) == 1 else ids, *time)
        for v, node in zip(members, ids, strict=True):
            for j, t in enumerate(moments):
                equation = total(other_terms(v, j) + outflows[j][v]) == supply[j][v]
                constraints[j * len(network.nodes) + v] = owner.balance.add(
                    (node, *t) if t else node, equation
                )
    return constraints


def _local(flat_id: Any, path: str) -> Any:
    return str(flat_id).removeprefix(f"{path}.") if path else flat_id


def _add_part_blocks(block: Any, network: Columns, flows: Terms, time: tuple[Any, ...]) -> list[Any]:
    """`part[name]`, nested as the parts are. Each shows the `flow` on its own edges, by their own ids."""
    blocks = {"": block}
    children: dict[str, list[str]] = {}
    for path in network.parts[1:]:
        parent, _, name = path.rpartition(".")
        children.setdefault(parent, []).append(name)
    for parent, names in children.items():
        blocks[parent].part = pyo.Block(names)
        blocks |= {f"{parent}.{name}".lstrip("."): blocks[parent].part[name] for name in names}
    for path, members in zip(network.parts, incident(len(blocks), network.edges.part), strict=True):
        ids = {k: _local(network.edges.ids[k], path) for k in members}
        if path and ids and time:
            own = {(edge, t): flows[j][k] for k, edge in ids.items() for j, t in enumerate(*time)}
            blocks[path].flow = pyo.Reference(own)
        elif path and ids:
            blocks[path].flow = pyo.Reference({edge: flows[0][k] for k, edge in ids.items()})
    return [blocks[path] for path in network.parts]


def _crossings(network: Columns) -> dict[str, tuple[int, int, int]]:
    """Where an edge ends in a part that it does not belong to: the port's name -> part, side, edge."""
    ports = {(end.edge, int(end.at_head)): end.ports[-1] for end in network.terminals}
    sizes, seen = Counter(ports.values()), Counter[str]()
    found = {}
    for side, ends in enumerate((network.edges.tail, network.edges.head)):
        parts = network.nodes.part[ends]
        for k in np.flatnonzero((parts != network.edges.part) & (parts > 0)).tolist():
            name = ports.get((k, side), f"{network.edges.ids[k]} ({('tail', 'head')[side]})")
            found[name if sizes[name] < 2 else f"{name}[{seen[name]}]"] = int(parts[k]), side, k
            seen[name] += 1
    return found


def _add_ports(
    block: Any, owners: list[Any], network: Columns, sides: tuple[Terms, Terms], time: tuple[Any, ...]
) -> tuple[Terms, Terms]:
    """Give each part an `outflow` variable per port, and tie it to the joining edge by an Arc.

    Returns the edges' terms as the parts see them: a part's balance holds no foreign variable.
    """
    from pyomo.network import Arc, Port
    from pyomo.network.plugins.expand_arcs import ExpandArcs

    crossings = _crossings(network)
    inner = tuple([list(terms) for terms in side] for side in sides)
    block.joint = pyo.Block(list(crossings))
    for part, owner in enumerate(owners[1:], start=1):
        owner.terminal = pyo.Block(
            [_local(n, network.parts[part]) for n, c in crossings.items() if c[0] == part]
        )
    for name, (part, side, k) in crossings.items():
        terminal, joint = owners[part].terminal[_local(name, network.parts[part])], block.joint[name]
        terms = [at_time[k] for at_time in sides[side]]
        terminal.outflow = pyo.Var(*time)
        joint.outflow = pyo.Expression(
            *time, initialize=dict(zip(*time, terms, strict=True)) if time else terms[0]
        )
        for end in (terminal, joint):
            end.port = Port(initialize={"flow": end.outflow})
        joint.arc = Arc(source=terminal.port, destination=joint.port)
        for at_time, variable in zip(inner[side], terminal.outflow.values(), strict=True):
            at_time[k] = variable
    ExpandArcs().apply_to(block)
    return inner[0], inner[1]
