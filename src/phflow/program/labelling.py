"""A time-expanded network with ids such as "a@0.5" and "a->b@0.5", by the start of their step."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, number_text
from phflow.discretization.ramps import Ramp, ramps_of
from phflow.network.data import NetworkData
from phflow.network.labels import unique_ids
from phflow.network.network import Network
from phflow.network.records import EDGE_DEFAULTS
from phflow.program.expansion import Expansion, Layer
from phflow.program.matrices import Matrices, Places


def _stamped(names: Sequence[Any], times: Array) -> list[Id]:
    return [f"{name}@{number_text(time, 12)}" for time in times.tolist() for name in names]


def _with_times(keys: Sequence[Any], times: Array) -> list[tuple[Any, ...]]:
    rounded = [float(number_text(time, 12)) for time in times.tolist()]
    return [(*(key if isinstance(key, tuple) else (key,)), time) for time in rounded for key in keys]


def _copied_blocks(blocks: Mapping[str, Places], layers: list[Layer]) -> dict[str, Places]:
    """Return the copies of each block, with the time as the last part of their index."""
    found = {}
    for name, (keys, places) in blocks.items():
        copied_keys, copied_places = [], []
        for layer in layers:
            own = np.flatnonzero(np.isin(places, layer.rows))
            copied_keys += _with_times([keys[j] for j in own.tolist()], layer.mesh.ends[:-1])
            copied_places.append(layer.places[:, np.searchsorted(layer.rows, places[own])].ravel())
        found[name] = Places(copied_keys, np.concatenate(copied_places))
    return found


def ramp_steps(expansion: Expansion) -> Iterator[tuple[Ramp, Array]]:
    """Yield each ramp with the times of its rows. Each row compares a step with the one before."""
    for ramp, rows in zip(ramps_of(expansion.source), expansion.ramp_rows, strict=True):
        starts = expansion.copies_with(ramp)[0].mesh.ends[:-1]
        yield ramp, starts[len(starts) - len(rows.lower) :]


def _side_blocks(expansion: Expansion) -> dict[str, Places]:
    stamp = _stamped if expansion.source.source.commodities is None else _with_times
    keys: dict[str, list[Any]] = {
        "ramp_limit": [key for ramp, times in ramp_steps(expansion) for key in stamp([ramp.name], times)]
    }
    if (limits := expansion.source.state_limits) is not None:
        keys["stock_capacity"] = _with_times(limits.ids, expansion.mesh.ends)
    firsts = expansion.root + 1 + np.cumsum([0, *map(len, keys.values())])
    return {
        name: Places(own, first + np.arange(len(own)))
        for (name, own), first in zip(keys.items(), firsts, strict=False)
        if own
    }


def _own_costs(expansion: Expansion) -> dict[int, tuple[int, float]]:
    """Return `Matrices.own_costs` for the time copies."""
    found: dict[int, tuple[int, float]] = {}
    for layer in expansion.layers:
        places = layer.places
        for column, (total, size) in expansion.source.own_costs.items():
            if column in layer.rows:
                pairs = places[:, np.searchsorted(layer.rows, [column, total])].tolist()
                found |= {own: (of_total, size) for own, of_total in pairs}
    return found


def labelled(expansion: Expansion) -> Matrices:
    """Return the static program of an expansion with named blocks. It must have one step per element."""
    static, source, mesh = expansion.network, expansion.source, expansion.mesh
    stock_keys, cyclic = source.state_blocks["stock"].keys, expansion.cyclic.tolist()
    edge_ids, node_ids = (
        [name for layer in layers for name in _stamped(rows.named(layer.rows), layer.mesh.ends[:-1])]
        for layers, rows in ((expansion.layers, source.edges), (expansion.row_layers, source.nodes))
    )
    further = [
        *_stamped(source.stocks.ids, mesh.ends),
        *static.edges.named(range(static.width, len(static.edges))),
    ]
    beyond = [*(f"{source.nodes.ids[row]} (cycle)" for row in source.stocks.row[cyclic].tolist()), "outside"]
    x = np.full(len(static.nodes), len(mesh) / 2)
    y = len(static.nodes) - np.arange(len(static.nodes), dtype=float)
    for layer in expansion.row_layers:
        x[layer.places], y[layer.places] = layer.mesh.ends[:-1, None] / mesh.horizon * len(mesh), -layer.rows
    copied = [row for layer in expansion.layers if len(layer.mesh) for row in layer.rows]
    paying = [row for row in copied if source.edges.fixed_cost[row]]
    return replace(
        static,
        nodes=replace(static.nodes, ids=[*node_ids, *beyond], x=x, y=y),
        edges=replace(static.edges, ids=unique_ids([edge_ids, further])),
        variables=_copied_blocks(source.variables, expansion.layers)
        | {"stock": Places(_with_times(stock_keys, mesh.ends), expansion.stock_places.ravel())},
        equations=_copied_blocks(source.equations, expansion.row_layers)
        | {"cycle": Places([stock_keys[j] for j in cyclic], np.arange(expansion.copied, expansion.root))}
        | _side_blocks(expansion),
        own_costs=_own_costs(expansion),
        charges=[str(name) for name in source.edges.named(paying)],
    )


def as_network(static: NetworkData) -> Network:
    """Convert a labelled expansion to a Network that a user can solve, edit and save."""
    expanded = Network(static.name)
    store = expanded._edited().store
    nodes = {name: getattr(static.nodes, name) for name in ("supply", "x", "y")}
    edges = {name: getattr(static.edges, name) for name in EDGE_DEFAULTS if name not in ("part", "owner")}
    store.fill(list(static.nodes.ids), nodes, edges)
    store.edges.objects["function"] = dict(static.edges.function)
    for k, edge in enumerate(static.edges.ids):
        store.claim_edge_id(k, edge)
    return expanded
