"""The content of a picture of a network: colours, widths and labels, for both SVG and matplotlib."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from phflow._common import Array, number_text, printable
from phflow.display.terminal import short
from phflow.errors import InfeasibleError, without_advice
from phflow.network.data import NetworkData
from phflow.results.result import Result
from phflow.tolerances import INVISIBLE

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
    """What one picture shows: a list entry for each edge, from `kinds` to `costs`, or for each node."""

    caption: str
    kinds: list[str]  # per edge, a key of EDGE_COLOURS
    widths: list[float]
    labels: list[str]
    costs: list[str]  # beside the labels, in a colour of their own
    node_kinds: list[str]
    node_sizes: list[float]  # where room is short, the larger are named first
    notes: list[str]  # beside each node
    key: str = ""  # how to read the labels
    marks: dict[int, str] = field(default_factory=dict)  # by edge: "more", "less" or "tree" in the next step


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


def _supplies_and_capacities(network: NetworkData, time: float) -> tuple[Array, Array]:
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
    sign = -1 if network.question.profit else 1
    costs = sign * (edges.at("cost", np.array([time]))[0] + edges.extra_slope)
    return [short(cost) + ("+" if more else "") for cost, more in zip(costs.tolist(), has_more, strict=True)]


def _node_kinds(network: NetworkData, supply: Array) -> list[str]:
    """Classify each node by its supply; or else by the stock that it releases; or else by having an input."""
    stocks, fed = network.stocks, network.inputs.target
    released = stocks.initial - np.nan_to_num(stocks.final)
    net = np.where(supply != 0, supply, _totals_by_node(network, stocks.node, stocks.owner, released))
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
    stocks, notes = network.stocks, []
    initial = _totals_by_node(network, stocks.node, stocks.owner, stocks.initial)
    for *amounts, stock in zip(*sides, initial, strict=True):
        note = ", ".join(f"{word} {short(x)}" for word, x in zip(words, amounts, strict=True) if x)
        notes.append(note or (f"stock {short(stock)}" if stock else ""))
    return notes


def data_scene(network: NetworkData, error: Any = None) -> Scene:
    """Return the network's data as a scene, highlighting the cut or the cycle that `error` names."""
    supply, capacity = _supplies_and_capacities(network, 0.0)
    blamed = {*getattr(error, "edges", ()), *getattr(error, "cycle", ())}
    kinds = ["limiting" if edge in blamed else "plain" for edge in network.edges.ids]
    cut = set(error.nodes) if isinstance(error, InfeasibleError) else set()
    nodes = zip(network.nodes.ids, _node_kinds(network, supply), strict=True)
    usual_caption = f"The network, with (capacity, {_cost_word(network)}) on each edge"
    return Scene(
        caption=printable(without_advice(error)) if error else usual_caption,
        kinds=kinds,
        widths=[3.5 if kind == "limiting" else 1.6 for kind in kinds],
        labels=[f"({short(u)}, {cost})" for u, cost in zip(capacity, _costs(network, 0.0), strict=True)],
        costs=[""] * len(kinds),
        node_kinds=["short" if node in cut else kind for node, kind in nodes],
        node_sizes=np.abs(supply).tolist(),
        notes=_supply_notes(network, supply),
    )


def flow_scene(network: NetworkData, flow: Array, scale: float, caption: str, time: float = 0.0) -> Scene:
    """Return the scene of one flow, without notes. `scale` is the flow that gets the widest line."""
    supply, capacity = _supplies_and_capacities(network, time)
    idle = np.abs(flow) <= INVISIBLE * scale
    full = np.where(network.edges.two_way, np.abs(flow), flow) >= capacity - INVISIBLE * scale
    limits = ["" if math.isinf(u) else f"/{short(u)}" for u in capacity]
    costs = _costs(network, time)
    is_priced = set(costs) != {"0"}
    return Scene(
        caption=caption,
        kinds=np.where(idle, "idle", np.where(full, "saturated", "used")).tolist(),
        widths=np.round(np.where(idle, 1.3, 2 + 5 * np.abs(flow) / (scale or 1.0)), 2).tolist(),
        labels=[short(x, 10 * scale) + limit for x, limit in zip(flow, limits, strict=True)],
        costs=[f"@{cost}" if is_priced else "" for cost in costs],
        node_kinds=_node_kinds(network, supply),
        node_sizes=np.abs(supply).tolist(),
        notes=[""] * len(supply),
        key=("flow/capacity" if any(limits) else "flow") + (f" @{_cost_word(network)}" if is_priced else ""),
    )


def price_notes(prices: Any) -> list[str]:
    scale = float(np.nanmax(np.abs(prices), initial=0))
    return ["" if math.isnan(price) else f"price {short(price, scale)}" for price in prices]


def moment_scene(result: Result, time: float) -> Scene:
    """Return the scene of a result's flow and stocks at one time."""
    network, plan, times = result._network, result._timed, np.array([time])
    assert plan is not None
    scale = float(np.abs(plan.flow.values).max(initial=0))
    scene = flow_scene(network, plan.flow(times)[0], scale, f"Time {short(time)}", time)
    for v, stock in zip(np.unique(network.stocks.node), result._quantity("stock", times)[1][0], strict=True):
        scene.notes[v] = f"stock {short(stock, 10 * np.abs(plan.stock.values).max())}"
    return scene


def result_scene(result: Result) -> Scene:
    """Return the scene of a result's flow and prices; over time, of the moment with the most flow."""
    if result._timed is not None:
        middles = result._timed.mesh.times(np.array([0.5]))
        totals = np.abs(result._timed.flow(middles)).sum(axis=1)
        return moment_scene(result, float(middles[totals.round(9).argmax()]))
    network, figure = result._network, number_text(result.objective, 7)
    caption = f"{result.status.capitalize()}: {_cost_word(network)} {figure}"
    scene = flow_scene(network, result._flow, float(np.abs(result._flow).max(initial=0)), caption)
    between = " to ".join(map(printable, network.question.ends or ()))
    if result._commodity_tables is not None:
        for k, toll in enumerate(result.tolls.tolist()[: len(scene.costs)]):
            scene.costs[k] += f" toll {short(toll)}" if toll else ""
    elif network.question.maximum_flow:
        scene.caption = f"{'Maximum flow' if result._cut else 'A flow'} from {between}: {figure}"
        _mark_cut(scene, result)
    elif network.question.shortest_path:
        name = "Shortest path" if result.status == "optimal" else "A path"
        scene.caption, scene.key = f"{name} from {between}: cost {figure}", ""
        scene.kinds = ["idle" if kind == "idle" else "path" for kind in scene.kinds]
        scene.labels = [short(cost) for cost in network.edges.cost.tolist()]
        scene.costs = [""] * len(scene.kinds)
    else:
        scene.notes = price_notes(result._prices)
    return scene


def _mark_cut(scene: Scene, result: Result) -> None:
    """Highlight the minimum cut of a maximum flow, if it has reached one."""
    if (cut := result._cut) is None:
        return
    widest = max(scene.widths, default=0.0)
    for k in cut.edges:
        scene.kinds[k], scene.widths[k] = "cut", widest if result._flow[k] else 2.0
    for v in np.flatnonzero(cut.side).tolist():
        scene.node_kinds[v] = "with the source"
    for v in cut.nodes:
        scene.node_kinds[v] = "short"
        scene.notes[v] = f"throughput {short(result._network.nodes.throughput[v])}"
    scene.caption += "; the cut leaves the blue nodes"
