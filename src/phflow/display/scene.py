"""The content of a picture of a network: colours, widths and labels, for both SVG and matplotlib."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from phflow._common import Array, counted, number_text, printable
from phflow.errors import InfeasibleError, without_advice
from phflow.network.data import NetworkData
from phflow.results.result import Result
from phflow.tolerances import INVISIBLE, NEGLIGIBLE

# From Okabe and Ito's palette, which colour-blind readers tell apart.
EDGE_COLOURS = {
    "plain": "#55606e",
    "idle": "#c3c9d1",
    "used": "#0072b2",
    "saturated": "#d55e00",
    "limiting": "#cc0033",
    "cut": "#b0004f",
    "path": "#009e73",
}
COST_COLOUR = "#7a3e9d"
NODE_COLOURS = {
    "supply": "#bfe8d9",
    "demand": "#fde3b0",
    "transit": "#f1f3f6",
    "short": "#ffb3c1",
    "with the source": "#a9d3f5",
}


@dataclass
class Scene:
    caption: str
    kinds: list[str]  # per edge, a key of EDGE_COLOURS
    widths: list[float]
    labels: list[str]
    costs: list[str]  # beside the labels, in a colour of their own
    node_kinds: list[str]
    node_sizes: list[float]  # where room is short, the larger are named first
    notes: list[str]  # beside each node
    key: str = ""  # how to read the labels
    marks: dict[int, str] = field(default_factory=dict)  # edges of the coming step


def short(value: float, scale: float = 0.0) -> str:
    """Format a number with four digits. One that is mere round-off relative to `scale` becomes 0."""
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return number_text(value if abs(value) > INVISIBLE / 10 * scale else 0.0, 4).replace("-", "−")


def node_names(network: NetworkData) -> list[str]:
    names = [printable(node) for node in network.nodes.ids]
    return [name if len(name) <= 24 else f"{name[:23]}…" for name in names]


def _totals_by_node(network: NetworkData, node: Array, owner: Array, amounts: Array) -> Array:
    """Add up amounts by node. That of a commodity counts times its size, as it does in a total flow."""
    sizes = 1.0 if network.commodities is None else network.commodities.size[owner]
    return np.bincount(node, amounts * sizes, len(network.nodes)).astype(float)


def _commodity_supplies(network: NetworkData, time: float) -> tuple[Array, Array, Array]:
    """Return the node, the commodity and the amount of the commodities' supplies at one time."""
    if network.horizon is None:
        return network.many.node, network.many.owner, network.many.supply
    node, owner = np.divmod(np.arange(len(network.balances)), len(network.many))
    return node, owner, network.balances.at("supply", np.array([time]))[0]


def _at(network: NetworkData, time: float) -> tuple[Array, Array]:
    """Return the net supplies of the nodes and the capacities of the edges at one time."""
    capacity = network.edges.at("capacity", np.array([time]))[0]
    if network.commodities is None:
        return network.nodes.at("supply", np.array([time]))[0], capacity
    return _totals_by_node(network, *_commodity_supplies(network, time)), capacity


def _cost_word(network: NetworkData) -> str:
    return "profit" if network.question.profit else "cost"


def _costs(network: NetworkData, time: float) -> list[str]:
    """Return each edge's unit cost as text. A + marks congestion, a piecewise cost or a fixed cost."""
    edges = network.edges
    has_more = edges.has_nonlinear_cost | (edges.fixed_cost != 0)
    has_more[list(edges.piecewise)] = True
    costs = (edges.at("cost", np.array([time]))[0] + edges.extra_slope) * (
        -1 if network.question.profit else 1
    )
    return [
        short(cost) + ("+" if more else "")
        for cost, more in zip(costs.tolist(), has_more.tolist(), strict=True)
    ]


def _node_kinds(network: NetworkData, supply: Array) -> list[str]:
    stocks = network.stocks
    released = _totals_by_node(
        network, stocks.node, stocks.owner, stocks.initial - np.nan_to_num(stocks.final)
    )
    net = np.where(supply != 0, supply, released)
    fed = network.controls.target[network.controls.is_pump == 0]
    net[fed] = np.where(net[fed] == 0, 1.0, net[fed])
    return ["supply" if amount > 0 else "demand" if amount < 0 else "transit" for amount in net]


def _supply_notes(network: NetworkData, supply: Array) -> list[str]:
    """Describe each node by its supply or demand at time 0, or else by its initial stock."""
    if network.commodities is None:
        words, sides = ("supply", "demand"), [np.maximum(sign * supply, 0) for sign in (1, -1)]
    else:  # a node may send one commodity and get another
        node, owner, amount = _commodity_supplies(network, 0.0)
        words = "sends", "gets"
        sides = [_totals_by_node(network, node, owner, np.maximum(sign * amount, 0)) for sign in (1, -1)]
    stocks = network.stocks
    notes = []
    for *amounts, stock in zip(
        *sides, _totals_by_node(network, stocks.node, stocks.owner, stocks.initial), strict=True
    ):
        note = ", ".join(f"{word} {short(x)}" for word, x in zip(words, amounts, strict=True) if x)
        notes.append(note or (f"stock {short(stock)}" if stock else ""))
    return notes


def data_scene(network: NetworkData, error: Any = None) -> Scene:
    """Return the network's data as a scene, highlighting the cut or the cycle that `error` names."""
    supply, capacity = _at(network, 0.0)
    blamed = {*getattr(error, "edges", ()), *getattr(error, "cycle", ())}
    kinds = ["limiting" if edge in blamed else "plain" for edge in network.edges.ids]
    cut = set(error.nodes) if isinstance(error, InfeasibleError) else set()
    node_kinds = [
        "short" if v in cut else kind
        for v, kind in zip(network.nodes.ids, _node_kinds(network, supply), strict=True)
    ]
    return Scene(
        printable(without_advice(error))
        if error
        else f"The network, with (capacity, {_cost_word(network)}) on each edge",
        kinds,
        [3.5 if kind == "limiting" else 1.6 for kind in kinds],
        [f"({short(u)}, {cost})" for u, cost in zip(capacity, _costs(network, 0.0), strict=True)],
        [""] * len(kinds),
        node_kinds,
        np.abs(supply).tolist(),
        _supply_notes(network, supply),
    )


def flow_scene(
    network: NetworkData,
    flow: Array,
    scale: float,
    caption: str,
    notes: list[str] | None = None,
    time: float = 0.0,
) -> Scene:
    """Return the scene of one flow. `scale` is the flow that gets the widest line."""
    supply, capacity = _at(network, time)
    idle = np.abs(flow) <= INVISIBLE * scale
    full = np.where(network.edges.two_way, np.abs(flow), flow) >= capacity - INVISIBLE * scale
    kinds = np.where(idle, "idle", np.where(full, "saturated", "used")).tolist()
    labels = [
        short(x, 10 * scale) + ("" if math.isinf(u) else f"/{short(u)}")
        for x, u in zip(flow, capacity, strict=True)
    ]
    costs = _costs(network, time)
    is_priced = set(costs) != {"0"}
    key = "flow/capacity" if np.isfinite(capacity).any() else "flow"
    if is_priced:
        key += f" @{_cost_word(network)}"
    widths = np.round(np.where(idle, 1.3, 2 + 5 * np.abs(flow) / (scale or 1.0)), 2).tolist()
    at_nodes = _node_kinds(network, supply), np.abs(supply).tolist(), notes or [""] * len(supply)
    return Scene(
        caption,
        kinds,
        widths,
        labels,
        [f"@{cost}" if is_priced else "" for cost in costs],
        *at_nodes,
        key=key,
    )


def price_notes(prices: Any) -> list[str]:
    scale = float(np.nanmax(np.abs(prices), initial=0))
    return ["" if math.isnan(price) else f"price {short(price, scale)}" for price in prices]


def moment_scene(result: Result, time: float) -> Scene:
    network, plan = result._network, result._timed
    assert plan is not None
    times, notes = np.array([time]), [""] * len(network.nodes)
    for v, stock in zip(np.unique(network.stocks.node), result._quantity("stock", times)[1][0], strict=True):
        notes[v] = f"stock {short(stock, 10 * np.abs(plan.stock.values).max())}"
    scale = float(np.abs(plan.flow.values).max(initial=0))
    return flow_scene(network, plan.flow(times)[0], scale, f"Time {short(time)}", notes, time)


def result_scene(result: Result) -> Scene:
    """Return the scene of a result's flow and prices; over time, of the moment with the most flow."""
    if result._timed is not None:
        middles = result._timed.mesh.times(np.array([0.5]))
        return moment_scene(
            result, float(middles[np.abs(result._timed.flow(middles)).sum(axis=1).round(9).argmax()])
        )
    network, figure = result._network, number_text(result.objective, 7)
    caption = f"{result.status.capitalize()}: {_cost_word(network)} {figure}"
    scene = flow_scene(
        network,
        result._flow,
        float(np.abs(result._flow).max(initial=0)),
        caption,
        price_notes(result._prices),
    )
    if result._commodity_tables is not None:
        tolls = result.tolls.tolist()[: len(scene.costs)]
        costs = [
            f"{cost} toll {short(toll)}" if toll else cost
            for cost, toll in zip(scene.costs, tolls, strict=True)
        ]
        return replace(scene, costs=costs)
    if network.question.ends is None:
        return scene
    between = " to ".join(printable(node) for node in network.question.ends)
    if network.question.maximum_flow:
        name = "Maximum flow" if result._cut else "A flow"
        return _with_cut(scene, result, f"{name} from {between}: {figure}")
    name = "Shortest path" if result.status == "optimal" else "A path"
    kinds = ["idle" if kind == "idle" else "path" for kind in scene.kinds]
    return replace(
        scene,
        caption=f"{name} from {between}: cost {figure}",
        kinds=kinds,
        labels=[short(cost) for cost in network.edges.cost.tolist()],
        costs=[""] * len(kinds),
        notes=[""] * len(scene.notes),
        key="",
    )


def _with_cut(scene: Scene, result: Result, caption: str) -> Scene:
    scene = replace(scene, caption=caption, notes=[""] * len(scene.notes))
    if (cut := result._cut) is not None:
        widest = max(scene.widths, default=0.0)
        for k in cut.edges:
            scene.kinds[k], scene.widths[k] = "cut", widest if result._flow[k] else 2.0
        for v in np.flatnonzero(cut.side).tolist():
            scene.node_kinds[v] = "with the source"
        for v in cut.nodes:
            scene.node_kinds[v] = "short"
            scene.notes[v] = f"throughput {short(result._network.nodes.throughput[v])}"
        scene.caption += "; the cut leaves the blue nodes"
    return scene


def reservoir_count(network: NetworkData) -> int:
    """Count the nodes that can hold a stock, in their own reservoir or in that of a commodity."""
    return len(np.unique(network.stocks.node))


def column_label(key: Any) -> str:
    """Return an id as text, and a pair of an id and a commodity as "id (commodity)"."""
    return printable(f"{key[0]} ({key[1]})" if isinstance(key, tuple) else key)


def size_text(network: NetworkData) -> str:
    nodes, edges = network.nodes, network.edges
    text = f"{len(nodes):,} nodes and {len(edges):,} edges"
    if network.commodities is not None:
        text += f", {counted(len(network.many), 'commodity')}"
    if network.horizon is not None:
        return f"{text}, {reservoir_count(network):,} reservoirs, horizon {short(network.horizon)}"
    if network.commodities is not None:
        return f"{text} of {short(network.many.amounts.sum())} in all"
    return f"{text}, total supply {short(nodes.supply[nodes.supply > 0].sum())}"


def usage_text(result: Result) -> str:
    """Return a summary of a result, for a network that is too large to draw."""
    if result._timed is not None:
        return size_text(result._network)
    used = np.abs(result._flow) > NEGLIGIBLE * np.abs(result._flow).max(initial=0)
    full = used & np.isclose(result._flow, result._network.edges.capacity, rtol=NEGLIGIBLE, atol=0)
    return f"{size_text(result._network)}; edges in use: {int(used.sum()):,}, saturated: {int(full.sum()):,}"
