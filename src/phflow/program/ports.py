"""A Block for each part of a network, joined to the others by pyomo.network's Ports and Arcs.

part[name]                  nested as the parts are; it shows the `flow` on its edges, by their own ids
part[name].terminal[port]   `outflow` is a variable of the part: its balances hold no foreign one
joint[port]                 `outflow` is the same in terms of the joining edge; `arc` makes them equal
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.network import Arc, Port
from pyomo.network.plugins.expand_arcs import ExpandArcs

from phflow._common import Id
from phflow._libraries import Block, Component, Constraint, Expr
from phflow.network.data import NetworkData
from phflow.network.graph import grouped, incident
from phflow.program.terms import times

Table = list[list[Expr]]  # a row for each collocation point, and a column for each edge


class _Crossing(NamedTuple):
    """The end of an edge that lies in a part to which the edge does not belong."""

    edge: int
    at_head: bool
    part: int


def _local(flat_id: Id, path: str) -> Id:
    return str(flat_id).removeprefix(f"{path}.") if path else flat_id


def _crossings(network: NetworkData) -> dict[str, _Crossing]:
    """Return the crossings by the names of their ports. Those of a port with several nodes are numbered."""
    edges = network.edges
    ports = {(end.edge, end.at_head): end.ports[-1] for end in network.terminals}
    sizes, seen = Counter(ports.values()), Counter[str]()
    found = {}
    for at_head, ends in ((False, edges.tail), (True, edges.head)):
        parts = network.nodes.part[ends]
        for k in np.flatnonzero((parts != edges.part) & (parts > 0)).tolist():
            port = ports.get((k, at_head), f"{edges.ids[k]} ({'head' if at_head else 'tail'})")
            name = f"{port}[{seen[port]}]" if sizes[port] > 1 else port
            found[name] = _Crossing(k, at_head, int(parts[k]))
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
    """The blocks of the parts. Each holds the balances of its own nodes."""

    def __init__(
        self, block: Block, network: NetworkData, sent: Table, delivered: Table, time: tuple[Component, ...]
    ) -> None:
        """Add the blocks. At a port, the part's own variable replaces the edge's term in the two tables."""
        self._network, self._time = network, time
        self._blocks = _add_part_blocks(block, network.parts)
        self._show_flows(sent)
        self._add_ports(sent, delivered)

    def _indices(self, member: Id) -> list[Any]:
        """Return the indices of a node or an edge: its id or, over time, (id, t) for each t."""
        return list(itertools.product([member], *self._time)) if self._time else [member]

    def _show_flows(self, sent: Table) -> None:
        edges = self._network.edges
        members = incident(len(self._blocks), edges.part[: len(self._blocks[0].edges)])
        for owner, path, rows in zip(self._blocks, self._network.parts, members, strict=True):
            own: dict[Any, Expr] = {}
            for k in rows if path else ():
                own.update(
                    zip(self._indices(_local(edges.ids[k], path)), (row[k] for row in sent), strict=True)
                )
            if own:
                owner.flow = pyo.Reference(own)

    def _add_ports(self, sent: Table, delivered: Table) -> None:
        block, paths, crossings = self._blocks[0], self._network.parts, _crossings(self._network)
        block.joint = pyo.Block(list(crossings))
        terminals: list[list[Id]] = [[] for _ in paths]
        for name, crossing in crossings.items():
            terminals[crossing.part].append(_local(name, paths[crossing.part]))
        for owner, names in zip(self._blocks[1:], terminals[1:], strict=True):
            owner.terminal = pyo.Block(names)
        for name, (edge, at_head, part) in crossings.items():
            terminal = self._blocks[part].terminal[_local(name, paths[part])]
            terminal.outflow = pyo.Var(*self._time)
            outflows = [-row[edge] for row in delivered] if at_head else [row[edge] for row in sent]
            for row, own in zip(delivered if at_head else sent, terminal.outflow.values(), strict=True):
                row[edge] = times(-1.0, own) if at_head else own
            self._join(terminal, block.joint[name], outflows)
        ExpandArcs().apply_to(block)

    def _join(self, terminal: Block, joint: Block, outflows: list[Expr]) -> None:
        by_time = dict(zip(*self._time, outflows, strict=True)) if self._time else outflows[0]
        joint.outflow = pyo.Expression(*self._time, initialize=by_time)
        terminal.port = Port(initialize={"flow": terminal.outflow})
        joint.port = Port(initialize={"flow": joint.outflow})
        joint.arc = Arc(source=terminal.port, destination=joint.port)

    def add_balances(self, equations: list[Expr]) -> list[Constraint]:
        """Give each part the balances of its nodes. `equations` run over the nodes, and then over time."""
        paths, nodes = self._network.parts, self._network.nodes
        owners = nodes.part[: len(self._blocks[0].nodes)]
        names = [_local(node, paths[part]) for node, part in zip(nodes.ids, owners.tolist(), strict=False)]
        for owner, own in zip(self._blocks, grouped(len(paths), owners, names), strict=True):
            owner.balance = pyo.Constraint(own, *self._time)
        indices = (
            (part, index)
            for part, name in zip(owners.tolist(), names, strict=True)
            for index in self._indices(name)
        )
        return [
            self._blocks[part].balance.add(index, row)
            for (part, index), row in zip(indices, equations, strict=True)
        ]
