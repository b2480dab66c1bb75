"""A Block for each part of a network, joined to the others by pyomo.network's Ports and Arcs.

part[name]                  nested as the parts are; it shows the `flow` on its edges, by their own ids
part[name].terminal[port]   `outflow` is a variable of the part: its balances hold no foreign one
joint[port]                 `outflow` is the same in terms of the joining edge; `arc` makes them equal
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.network import Arc, Port
from pyomo.network.plugins.expand_arcs import ExpandArcs

from phflow._common import Id
from phflow._libraries import Block, Component, Constraint, Expr
from phflow.formulations.data import by_id
from phflow.formulations.sums import times
from phflow.network.columns import Columns
from phflow.network.graph import incident

ByEdge = dict[Any, Expr]  # by an edge's id or, over time, by (id, t)


class _Crossing(NamedTuple):
    """The end of an edge that lies in a part to which the edge does not belong."""

    edge: Id
    at_head: bool
    part: int


def divide_into_parts(
    block: Block, network: Columns, sent: ByEdge, delivered: ByEdge, *time: Component
) -> Block | Parts:
    """Where the balance is to be declared. At a port, the part's own variable replaces the edge's term."""
    if len(network.parts) == 1:
        return block
    parts = Parts(block, network, time)
    parts.show_flows(sent)
    parts.add_ports(sent, delivered)
    return parts


def _local(flat_id: Id, path: str) -> Id:
    return str(flat_id).removeprefix(f"{path}.") if path else flat_id


def _crossings(network: Columns) -> dict[str, _Crossing]:
    """By the name of the port, numbered where it has several nodes."""
    edges = network.edges
    ports = {(end.edge, end.at_head): end.ports[-1] for end in network.terminals}
    sizes, seen = Counter(ports.values()), Counter[str]()
    found = {}
    for at_head, ends in ((False, edges.tail), (True, edges.head)):
        parts = network.nodes.part[ends]
        for k in np.flatnonzero((parts != edges.part) & (parts > 0)).tolist():
            port = ports.get((k, at_head), f"{edges.ids[k]} ({'head' if at_head else 'tail'})")
            name = f"{port}[{seen[port]}]" if sizes[port] > 1 else port
            found[name] = _Crossing(edges.ids[k], at_head, int(parts[k]))
            seen[port] += 1
    return found


def _add_part_blocks(block: Block, paths: Sequence[str]) -> list[Block]:
    children: dict[str, list[str]] = {}
    for path in paths[1:]:
        parent, _, name = path.rpartition(".")
        children.setdefault(parent, []).append(name)
    blocks = {"": block}
    for parent, names in children.items():
        blocks[parent].part = pyo.Block(names)
        blocks |= {f"{parent}.{name}".lstrip("."): blocks[parent].part[name] for name in names}
    return [blocks[path] for path in paths]


class Parts:
    """Stands in for the block when the balance is declared, and hands each row to its node's part."""

    def __init__(self, block: Block, network: Columns, time: tuple[Component, ...]) -> None:
        self._network, self._time = network, time
        self._blocks = _add_part_blocks(block, network.parts)
        self.balance: dict[Any, Constraint] = {}

    def _indices(self, member: Id) -> list[Any]:
        """The indices of a node or an edge: its id or, over time, (id, t) for each t."""
        return list(itertools.product([member], *self._time)) if self._time else [member]

    def show_flows(self, sent: ByEdge) -> None:
        edges = self._network.edges
        members = incident(len(self._blocks), edges.part)
        for owner, path, rows in zip(self._blocks, self._network.parts, members, strict=True):
            own: ByEdge = {}
            for edge in edges.named(rows) if path else ():
                flows = [sent[index] for index in self._indices(edge)]
                own.update(zip(self._indices(_local(edge, path)), flows, strict=True))
            if own:
                owner.flow = pyo.Reference(own)

    def add_ports(self, sent: ByEdge, delivered: ByEdge) -> None:
        block, paths, crossings = self._blocks[0], self._network.parts, _crossings(self._network)
        block.joint = pyo.Block(list(crossings))
        terminals: list[list[Id]] = [[] for _ in paths]
        for name, crossing in crossings.items():
            terminals[crossing.part].append(_local(name, paths[crossing.part]))
        for owner, names in zip(self._blocks[1:], terminals[1:], strict=True):
            owner.terminal = pyo.Block(names)
        for name, (edge, at_head, part) in crossings.items():
            terminal, indices = self._blocks[part].terminal[_local(name, paths[part])], self._indices(edge)
            terminal.outflow = pyo.Var(*self._time)
            own = list(terminal.outflow.values())
            if at_head:
                outflows = [-delivered[index] for index in indices]
                delivered.update(zip(indices, [times(-1.0, outflow) for outflow in own], strict=True))
            else:
                outflows = [sent[index] for index in indices]
                sent.update(zip(indices, own, strict=True))
            self._join(terminal, block.joint[name], outflows)
        ExpandArcs().apply_to(block)

    def _join(self, terminal: Block, joint: Block, outflows: list[Expr]) -> None:
        by_time = dict(zip(*self._time, outflows, strict=True)) if self._time else outflows[0]
        joint.outflow = pyo.Expression(*self._time, initialize=by_time)
        terminal.port = Port(initialize={"flow": terminal.outflow})
        joint.port = Port(initialize={"flow": joint.outflow})
        joint.arc = Arc(source=terminal.port, destination=joint.port)

    def Constraint(self, nodes: Component, *time: Component) -> Callable[[Callable[..., Expr]], None]:
        """As Pyomo's decorator of this name. `balance` then holds all rows, in the order of the nodes."""

        def declare(rule: Callable[..., Expr]) -> None:
            paths, part_of = self._network.parts, by_id(self._network.nodes, self._network.nodes.part)
            members: list[list[Id]] = [[] for _ in paths]
            for node in nodes:
                members[part_of[node]].append(_local(node, paths[part_of[node]]))
            for owner, own in zip(self._blocks, members, strict=True):
                owner.balance = pyo.Constraint(own, *time)
            for node, *t in itertools.product(nodes, *time):
                owner, local = self._blocks[part_of[node]], _local(node, paths[part_of[node]])
                equation = rule(self._blocks[0], node, *t)
                self.balance[node, *t] = owner.balance.add((local, *t) if t else local, equation)

        return declare
