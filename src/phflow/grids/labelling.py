"""A time-expanded network with ids such as "a@0.5" and "a->b@0.5", by the start of their step."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, number_text
from phflow.grids.expansion import Expansion
from phflow.network.columns import Columns
from phflow.network.network import Network
from phflow.network.ramps import ramps_of
from phflow.network.records import EDGE_DEFAULTS


def _stamped(names: list[Any], times: Array) -> list[Id]:
    return [f"{name}@{number_text(time, 12)}" for time in times.tolist() for name in names]


def _edge_ids(expansion: Expansion) -> list[Id]:
    source, ends, ids = expansion.source, expansion.mesh.ends, []
    for layer in expansion.edge_layers:
        ids += _stamped(source.edges.named(layer.rows), layer.mesh.ends[:-1])
    ids += _stamped([f"{node} (input)" for node in source.controls.ids], ends[:-1])
    held = source.nodes.named(np.flatnonzero(source.nodes.reservoir))
    ids += _stamped([f"{node} (stock)" for node in held], ends)
    return ids + ([] if expansion.lossless else ["outside (absorbs)", "outside (provides)"])


def ramp_ids(expansion: Expansion) -> list[Id]:
    """Of the rows of the coupling, by the later of the two steps."""
    ids = []
    for ramp, rows in zip(ramps_of(expansion.source), expansion.ramp_rows, strict=True):
        starts = expansion.copies_with(ramp)[0].mesh.ends[:-1]
        ids += _stamped([ramp.name], starts[len(starts) - len(rows.lower) :])
    return ids


def labelled(expansion: Expansion) -> Columns:
    """For an expansion with one copy an element."""
    static, mesh, own = expansion.network, expansion.mesh, expansion.source.nodes
    beyond = [*(f"{node} (cycle)" for node in own.named(expansion.cyclic)), "outside"]
    x = np.append(np.repeat(mesh.ends[:-1], len(own)), np.full(len(beyond), mesh.horizon / 2))
    nodes = replace(
        static.nodes,
        ids=[*_stamped(list(own.ids), mesh.ends[:-1]), *beyond],
        x=x / mesh.horizon * len(mesh),
        y=np.append(np.tile(-np.arange(len(own)), len(mesh)), np.arange(len(beyond), 0.0, -1)),
    )
    coupling = static.coupling and replace(static.coupling, ids=ramp_ids(expansion))
    return replace(
        static, nodes=nodes, edges=replace(static.edges, ids=_edge_ids(expansion)), coupling=coupling
    )


def as_network(static: Columns) -> Network:
    """A labelled expansion, as a Network that a user can solve, edit and save."""
    expanded = Network(static.name)
    store = expanded._edited().store
    nodes = {name: getattr(static.nodes, name) for name in ("supply", "x", "y")}
    edges = {name: getattr(static.edges, name) for name in EDGE_DEFAULTS if name != "part"}
    store.fill(static.nodes.ids, nodes, edges)
    store.edges.objects["function"] = dict(static.edges.function)
    for k, edge in enumerate(static.edges.ids):
        store.claim_edge_id(k, edge)
    return expanded
