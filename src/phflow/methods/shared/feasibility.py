"""Find a feasible flow by maximum flow, or explain why the problem is infeasible or unbounded."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from phflow._common import Array, listing, number_text
from phflow.errors import InfeasibleError, UnboundedError
from phflow.matrices import Incidence, Triplets
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.network.scales import flow_scale, resting_flow
from phflow.program.matrices import Matrices
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import Extension, LinearProgram, power_of_two, require_found
from phflow.tolerances import LAST_DIGITS, NEGLIGIBLE, PUSH_PRICE, ROUNDING, SHORT_OF_OWN_SUPPLY

_Network = TypeVar("_Network", bound=NetworkData)


def name_all(kind: str, ids: Sequence[object]) -> str:
    return f"{kind}{'s' if len(ids) > 1 else ''} {listing(ids)}"


def _describe_imbalance(nodes: Sequence[object], is_short: bool, amount: float) -> str:
    verb = "is" if len(nodes) == 1 else "are"
    fault = "short by" if is_short else "left with a surplus of"
    return f"{name_all('node', nodes)} {verb} {fault} {number_text(amount)}"


def noise_of(values: Array, share: float) -> float:
    """Return the round-off that a sum of these values may have. Integers add up exactly."""
    size = float(np.abs(values).sum())
    return min(share * size, 0.25) if size < 2.0**53 and np.all(values == np.rint(values)) else share * size


def balanced(network: _Network) -> _Network:
    """Check that supply meets demand wherever nothing is lost, and remove what rounding left over."""
    if not network.nodes.supply.any():
        return network
    supply, component = np.array(network.nodes.supply), network.component
    excess = np.bincount(component, supply, len(supply))
    excess[~network.conserving] = 0
    if network.root is not None:  # the root takes up the imbalance of its component
        excess[component[network.root]] = 0
    roots = np.flatnonzero(excess).tolist()
    if not roots:
        return network
    members = graph.incident(len(supply), component)
    for root in roots:
        own = supply[members[root]]
        if abs(excess[root]) > noise_of(own, NEGLIGIBLE):
            raise _imbalance(network, members[root])
        supply[members[root][np.abs(own).argmax()]] -= excess[root]
    return network.with_nodes(supply=supply)


def _imbalance(network: NetworkData, members: list[int]) -> InfeasibleError:
    supply = network.nodes.supply
    is_as_stated = network.edges.lossless and network.root is None
    everywhere = is_as_stated and abs(supply.sum()) > noise_of(supply, NEGLIGIBLE)
    own, nodes = (supply, []) if everywhere else (supply[members], network.nodes.named(members))
    offered, wanted = own[own > 0].sum(), -own[own < 0].sum()
    more, less = ("supply", "demand") if offered > wanted else ("demand", "supply")
    where = "the supplies are unbalanced"
    if not everywhere:
        where = f"no edge leaves or enters the {name_all('node', nodes)}"
    message = f"{where}: {more} exceeds {less} by {number_text(abs(offered - wanted))}"
    totals = f" (supply {number_text(offered)}, demand {number_text(wanted)})"
    return InfeasibleError(message + totals, nodes, abs(float(offered - wanted)))


def linear_program(network: NetworkData) -> LinearProgram:
    """Return the network's LP without its nonlinear costs. Any side rows follow the equations."""
    edges, supply, side = network.edges, network.nodes.supply, getattr(network, "side", None)
    if side is None:
        return LinearProgram(edges.slope, edges.lower, edges.capacity, network.matrix, supply, supply)
    matrix = Triplets.stacked([network.matrix.triplets(), side.matrix])
    lower, upper = np.append(supply, side.lower), np.append(supply, side.upper)
    largest = np.repeat([np.inf, side.largest_entry], [len(supply), len(side.lower)])
    return LinearProgram(
        edges.slope, edges.lower, edges.capacity, matrix, lower, upper, largest_entries=largest
    )


def least_imbalance(form: Matrices, weight: Array) -> tuple[Array, Array]:
    """Minimize the violation of the equations of any static program, each counted by its `weight`.

    Return the variables, and the surplus (+) or shortage (−) of each equation.
    """
    program, count = linear_program(form), len(form.nodes)
    elastic = Extension(replace(program, cost=0 * program.cost))
    surplus, short = elastic.add_slacks(np.arange(count), weight)
    x = require_found(LinearSolver(presolve=True).solve(elastic.program())).x
    left = x[surplus] - x[short]
    return x[: len(form.edges)], np.where(np.abs(left) > NEGLIGIBLE * flow_scale(form), left, 0.0)


def route_supplies(
    network: NetworkData, weight: Array | None = None, root: int | None = None
) -> tuple[Array, Array]:
    """Route as much as possible. Return the flow, and the surplus (+) or shortage (−) of each node.

    As in the paper, an artificial node takes what the supply nodes cannot send and gives what the demand
    nodes cannot get. The flow through it is minimized, with each node's part counted by `weight`. The lower
    bounds are shifted out first. An existing node `root` may serve as the artificial one.
    """
    edges, count = network.edges, len(network.nodes)
    rest = resting_flow(edges.lower, edges.capacity)
    excess = network.nodes.supply - network.matrix.times(rest)
    ends = np.setdiff1d(np.flatnonzero(excess), [] if root is None else [root], assume_unique=True)
    sign, new = np.sign(excess[ends]), np.full(len(ends), count if root is None else root)
    tail = np.append(edges.tail, np.where(sign > 0, ends, new))
    head = np.append(edges.head, np.where(sign > 0, new, ends))
    matrix = Incidence(count + 1, tail, head, np.append(edges.gain, np.ones(len(ends))))
    cost = np.append(np.zeros(len(edges)), np.ones(len(ends)) if weight is None else weight[ends])
    total = float(network.nodes.supply.sum())
    if abs(total) <= noise_of(network.nodes.supply, ROUNDING):
        total = 0.0
    supply = np.append(network.nodes.supply, 0.0)
    supply[count if root is None else root] -= total * edges.lossless
    free = np.append(np.zeros(count), 0 if edges.lossless else np.inf)  # with gains, no total is known
    left = np.zeros(count)
    own_share = SHORT_OF_OWN_SUPPLY * np.abs(excess)
    noise = np.clip(own_share, noise_of(excess, LAST_DIGITS), noise_of(excess, ROUNDING))
    # No edge needs to carry more than the total excess. That cap keeps huge capacities out of the start.
    whole = power_of_two(2 * np.abs(excess).sum()) if excess.any() else 0.0
    for room in (whole,) if edges.lossless else (whole, np.inf):
        lower = np.append(np.maximum(edges.lower, rest - room), np.zeros(len(ends)))
        upper = np.append(np.minimum(edges.capacity, rest + room), np.full(len(ends), np.inf))
        program = LinearProgram(cost, lower, upper, matrix, supply - free, supply + free)
        found = require_found(LinearSolver(presolve=root is not None).solve(program)).x
        left[ends] = sign * found[len(edges) :]
        left[np.abs(left) <= noise] = 0
        if not left.any():
            break
    return found[: len(edges)], left


def feasible_flow(network: NetworkData) -> Array:
    if isinstance(network, Matrices) and network.extra is not None:
        return _feasible_point(network)
    flow, left = route_supplies(network)
    if left.any():
        raise shortage(network, flow, left)
    return flow


def _feasible_point(form: Matrices) -> Array:
    """Return a feasible point of a multicommodity program that is more than a routing problem, or raise.

    The equation for an edge's total flow has a high weight, so it is violated only if no balance can be.
    """
    source, count = form.source, len(form.equations["balance"].places)
    is_balance = np.arange(len(form.nodes)) < count
    x, left = least_imbalance(form, np.where(is_balance, 1.0, PUSH_PRICE))
    if left[~is_balance].any():
        edges = source.edges.named(np.flatnonzero(left[~is_balance]))
        raise InfeasibleError(
            f"the commodities cannot meet the lower bound of {name_all('edge', edges)}", edges=edges
        )
    if not left.any():
        return x
    is_short = bool(np.any(left < 0))
    rows = np.flatnonzero(left < 0 if is_short else left > 0)
    amount = float(abs(left[(left < 0) == is_short].sum()))
    total = form.is_in("flow")
    is_full = (x[total] >= (1 - NEGLIGIBLE) * source.edges.capacity) & (x[total] > 0)
    full = source.edges.named(np.flatnonzero(is_full))
    message = _describe_imbalance(form.nodes.named(rows), is_short, amount)
    if full:
        message += f", with {name_all('edge', full)} at capacity"
    nodes = source.nodes.named(np.unique(rows // source.commodity_count))
    raise InfeasibleError(message, nodes, amount, full)


def shortage(network: NetworkData, flow: Array, left: Array) -> InfeasibleError:
    """Return the error for a maximum flow that has `left` some amounts, naming a minimum cut.

    One side of the cut is short: the nodes with a residual path to unmet demand. The other side has a
    surplus. The message names the smaller one.
    """
    edges = network.edges
    slack = ROUNDING * np.abs(flow).max(initial=0)
    more, less = flow < edges.capacity - slack, flow > edges.lower + slack
    tail, head = graph.residual_arcs(edges.tail, edges.head, more, less)
    sides = {True: graph.reachable(left < 0, head, tail), False: graph.reachable(left > 0, tail, head)}

    def size(is_short: bool) -> float:  # avoid the side with the root, which is no node of the user's
        side = sides[is_short]
        if not side.any():
            return math.inf
        has_root = network.root is not None and side[network.root]
        return side.sum() + (len(side) if has_root else 0)

    is_short = size(True) <= size(False)
    inside = sides[is_short]
    amount = float(np.abs(left[left < 0 if is_short else left > 0]).sum())
    entering, leaving = inside[edges.head] & ~inside[edges.tail], inside[edges.tail] & ~inside[edges.head]
    full, forced = (entering, leaving) if is_short else (leaving, entering)
    forced &= edges.lower != 0
    nodes, reasons = network.nodes.named(np.flatnonzero(inside)), []
    for limiting, text in ((full, "at capacity"), (forced, "at the lower bound")):
        if limiting.any():
            names = name_all("edge", edges.named(np.flatnonzero(limiting)))
            reasons.append(f"{names} {text} ({number_text(flow[limiting].sum())})")
    cause = f"limited by {' and '.join(reasons)}" if reasons else "no edge from outside can change that"
    if not edges.lossless:
        cause += "; gains and losses on the edges are counted"
    message = f"{_describe_imbalance(nodes, is_short, amount)}: {cause}"
    return InfeasibleError(message, nodes, amount, edges.named(np.flatnonzero(full | forced)))


def negative_cycle(network: NetworkData) -> UnboundedError | None:
    """Return the error for a negative cycle of unlimited capacity, or None if there is no such cycle.

    The problem is then unbounded, provided that it is feasible.
    """
    edges, count = network.edges, len(network.nodes)
    linear = ~edges.has_nonlinear_cost
    linear[list(edges.gain_function)] = False
    up, down = linear & (edges.capacity == np.inf), linear & (edges.lower == -np.inf)
    if not np.any((up & (edges.slope < 0)) | (down & (edges.slope > 0))):
        return None
    free = np.flatnonzero(up | down)
    whole = linear_program(network)
    matrix, cost = whole.matrix.columns(free), edges.slope[free]
    least, most = (np.where(np.isinf(side), side, 0.0) for side in (whole.row_lower, whole.row_upper))
    program = LinearProgram(cost, -1.0 * down[free], 1.0 * up[free], matrix, least, most)
    ray = require_found(LinearSolver().solve(program)).x
    if cost @ ray >= -ROUNDING * np.abs(cost * ray).sum():
        return None
    cycle = np.flatnonzero(np.abs(ray) > NEGLIGIBLE).tolist()
    if isinstance(matrix, Incidence) and np.all(matrix.gain[cycle] == 1):
        candidates = graph.cycles(count, matrix.tail, matrix.head, ray)
        cycle = min((walk.edges for walk in candidates), key=lambda k: cost[k] @ ray[k])
    names = edges.named(k for k in free[cycle] if not edges.tail[k] == edges.head[k] == network.root)
    subject, each = f"the cycle of {name_all('edge', names)}", number_text(float(cost[cycle] @ ray[cycle]))
    if network.question.shortest_path:
        return UnboundedError(f"no path is the shortest: {subject} has the negative cost {each}", names)
    return UnboundedError(
        f"the cost falls without limit: {subject} has no capacity and costs {each} per unit", names
    )


def require_bounded(network: NetworkData) -> None:
    if error := negative_cycle(network):
        raise error
