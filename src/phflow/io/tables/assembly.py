"""The last stage: what all blocks say becomes one Network, unless something is missing or said twice."""

from __future__ import annotations

import numpy as np

from phflow.io.tables import completeness, filling
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Reading, Values
from phflow.io.tables.merging import merged_routes, merged_values, two_sided
from phflow.io.tables.skeleton import Skeleton
from phflow.io.tables.supplies import with_priced_supplies, with_sides
from phflow.network.store import Store


def _two_columns(skeleton: Skeleton) -> dict[str, Values]:
    """Positions for a transportation table: suppliers on the left, customers on the right."""
    routes, *others = skeleton.found
    left, right = np.flatnonzero(skeleton.leaves), np.flatnonzero(~skeleton.leaves)
    if others or not routes.title or not len(left) or np.any(skeleton.leaves & skeleton.enters):
        return {}
    x, y = np.zeros((2, len(skeleton.ids)))
    y[left] = -1 - np.arange(len(left))
    x[right], y[right] = len(left), -0.5 - (np.arange(len(right)) + 0.5) * len(left) / len(right)
    column = routes.values["cost"].column
    return {"x": Values(x, {}, column), "y": Values(y, {}, column)}


def assemble(store: Store, found: list[Routes], lists: list[NodeData], reading: Reading) -> None:
    found, lists = two_sided(merged_routes(found, reading.ledger), lists, reading.ledger)
    skeleton = Skeleton(found, lists)
    values = merged_values(with_sides(skeleton), skeleton.rows, len(skeleton.ids))
    values = with_priced_supplies(values, skeleton)

    completeness.require_costs(found, values, reading)
    if not reading.has_commodities:
        completeness.require_supply_and_demand(skeleton, values, reading)
        completeness.require_known_ends(skeleton, reading)
    completeness.refuse_lost_blocks(skeleton, reading)
    if not reading.over_time:
        completeness.notice_lone_nodes(skeleton, values)

    if values.keys().isdisjoint({"x", "y", "position"}):
        values |= _two_columns(skeleton)
    filling.add_nodes(store, skeleton.ids, values, skeleton.place_of)
    for routes, (tail, head) in zip(found, skeleton.ends, strict=True):
        filling.add_edges(store, routes, tail, head)
