"""A static flow in two other shapes: as paths and cycles, and as a matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow._libraries import pd
from phflow.errors import InputError, NotInResult
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.network.question import Side
from phflow.network.rows import Edges
from phflow.tolerances import ROUNDING

_MOST_CELLS = 200_000_000


class Path(NamedTuple):
    """`amount` passes the `nodes` in turn, over the `edges` between them. A cycle ends where it starts."""

    nodes: tuple[Id, ...]
    edges: tuple[Id, ...]
    amount: float

    @property
    def is_cycle(self) -> bool:
        """Whether it ends where it starts."""
        return self.nodes[0] == self.nodes[-1]

    @property
    def origin(self) -> Id:
        """The first node."""
        return self.nodes[0]

    @property
    def destination(self) -> Id:
        """The last node."""
        return self.nodes[-1]


class TripPath(Path):
    """A path of one `commodity`."""

    commodity: Id

    @classmethod
    def of(cls, commodity: Id, path: Path) -> TripPath:
        own = cls(*path)
        own.commodity = commodity
        return own

    def _asdict(self) -> dict[str, Any]:
        return {"commodity": self.commodity} | super()._asdict()


def require_no_gain(edges: Edges, flow: Array) -> None:
    if used := [k for k in edges.with_gain if flow[k]]:
        raise InputError(f"edge {edges.ids[used[0]]!r} has a gain, so no one amount passes along a path")


def flow_decomposition(network: NetworkData, flow: Array) -> list[graph.Walk]:
    """Decompose a flow into paths and then cycles, each sorted by falling amount."""
    edges, count = network.edges, len(network.nodes)
    require_no_gain(edges, flow)
    excess = network.matrix.times(flow)
    passing = np.bincount(edges.tail, np.abs(flow), count) + np.bincount(edges.head, np.abs(flow), count)
    # Elsewhere an imbalance is the solver's rounding, and starts no path.
    may_be_end = (network.nodes.supply != 0) | np.isin(np.arange(count), network.controls.target)
    is_end = may_be_end & ((excess == network.nodes.supply) | (np.abs(excess) > ROUNDING * passing))
    found = graph.decompose_flow(edges.tail, edges.head, flow, excess * is_end)
    return sorted(found, key=lambda walk: (walk.is_cycle, -walk.amount))


def paths_of(network: NetworkData, flow: Array) -> list[Path]:
    return [
        Path(tuple(network.nodes.named(nodes)), tuple(network.edges.named(edges)), amount)
        for amount, nodes, edges in flow_decomposition(network, flow)
    ]


def _side(network: NetworkData, stated: Side | None, ends: Array) -> tuple[Array, pd.Index]:
    """Return each node's position among a matrix's rows or columns, and their labels. New nodes come last."""
    row_of = {node: k for k, node in enumerate(network.nodes.ids)}
    kept = [k for k, node in enumerate(stated.nodes) if node in row_of] if stated else []
    members = [row_of[stated.nodes[k]] for k in kept] if stated else []
    further = np.setdiff1d(np.flatnonzero(np.bincount(ends)), members)
    labels = stated.labels if stated else []
    labels = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    labels = labels if len(kept) == len(labels) else labels[kept]
    if len(further):
        labels = pd.Index([*labels, *network.nodes.named(further)], tupleize_cols=False)
    place = np.zeros(len(network.nodes), dtype=int)
    place[[*members, *further]] = np.arange(len(labels))
    return place, labels


def matrix_of(network: NetworkData, flow: Array) -> pd.DataFrame:
    edges, sides = network.edges, network.question.matrix or (None, None)
    row, rows = _side(network, sides[0], edges.tail)
    column, columns = _side(network, sides[1], edges.head)
    if len(rows) * len(columns) > _MOST_CELLS:
        raise NotInResult(f"a matrix of {len(rows):,} by {len(columns):,} is too large; use flow")
    cells = np.bincount(row[edges.tail] * len(columns) + column[edges.head], flow, len(rows) * len(columns))
    return pd.DataFrame(cells.reshape(len(rows), len(columns)) + 0.0, rows.copy(), columns.copy())
