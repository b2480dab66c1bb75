"""A feasible flow by maximum flow; or the reason why there is none, or no least cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phflow._common import Array, listing, number_text
from phflow.errors import InfeasibleError, UnboundedError
from phflow.matrices import Incidence, Matrix, Triplets
from phflow.network import graph
from phflow.network.columns import Columns
from phflow.network.rewrite import resting_flow, without_piecewise
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import LinearProgram, power_of_two, require_found
from phflow.tolerances import LAST_DIGITS, NEGLIGIBLE, ROUNDING, SHORT_OF_OWN_SUPPLY


def _counted(kind: str, ids: Sequence[object]) -> str:
    return f"{kind}{'s' if len(ids) > 1 else ''} {listing(ids)}"


def noise_of(values: Array, share: float) -> float:
    """What rounding may leave of a sum of these values. Whole numbers add up exactly."""
    size = float(np.abs(values).sum())
    return min(share * size, 0.25) if size < 2.0**53 and np.all(values == np.rint(values)) else share * size


def balanced(network: Columns) -> Columns:
    """Check that supply meets demand wherever nothing is lost, and remove what rounding left over."""
    if not network.nodes.supply.any():
        return network
    supply, component = np.array(network.nodes.supply), network.component
    excess = np.bincount(component, supply, len(supply))
    excess[~network.conserving] = 0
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


def _imbalance(network: Columns, members: list[int]) -> InfeasibleError:
    supply = network.nodes.supply
    is_as_stated = network.edges.lossless and network.outside is None
    everywhere = is_as_stated and abs(supply.sum()) > noise_of(supply, NEGLIGIBLE)
    own, nodes = (supply, []) if everywhere else (supply[members], network.nodes.named(members))
    offered, wanted = own[own > 0].sum(), -own[own < 0].sum()
    more, less = ("supply", "demand") if offered > wanted else ("demand", "supply")
    where = (
        "the supplies are unbalanced"
        if everywhere
        else f"no edge leaves or enters the {_counted('node', nodes)}"
    )
    message = f"{where}: {more} exceeds {less} by {number_text(abs(offered - wanted))}"
    totals = f" (supply {number_text(offered)}, demand {number_text(wanted)})"
    return InfeasibleError(message + totals, nodes, abs(float(offered - wanted)))


def linear_program(network: Columns) -> LinearProgram:
    """The MCNF problem without its curved costs. The rows of a coupling follow the balances."""
    edges, supply, coupling = network.edges, network.nodes.supply, network.coupling
    matrix: Matrix = Incidence(len(supply), edges.tail, edges.head, edges.gain)
    if network.spill is not None:
        matrix = matrix.triplets() + network.spill
    if coupling is None:
        return LinearProgram(edges.slope, edges.lower, edges.capacity, matrix, supply, supply)
    matrix = Triplets.stacked([matrix.triplets(), coupling.matrix])
    lower, upper = np.append(supply, coupling.lower), np.append(supply, coupling.upper)
    largest = np.repeat([np.inf, coupling.largest_entry], [len(supply), len(coupling.lower)])
    return LinearProgram(
        edges.slope, edges.lower, edges.capacity, matrix, lower, upper, largest_entries=largest
    )


def maximum_flow(
    network: Columns, weight: Array | None = None, outside: int | None = None
) -> tuple[Array, Array]:
    """Route as much as possible. Returns the flow and what each node has left: demand is negative.

    As in the paper, a new node takes what the supply nodes cannot send and gives what the demand
    nodes cannot get, and as little as possible may pass it, each node's share counted by `weight`.
    The lower bounds are shifted out first. A node `outside` may play the part of the new one.
    """
    edges, count = network.edges, len(network.nodes)
    rest = resting_flow(edges.lower, edges.capacity)
    excess = network.nodes.supply - network.net_outflow(rest)
    ends = np.setdiff1d(np.flatnonzero(excess), [] if outside is None else [outside], assume_unique=True)
    sign, new = np.sign(excess[ends]), np.full(len(ends), count if outside is None else outside)
    tail = np.append(edges.tail, np.where(sign > 0, ends, new))
    head = np.append(edges.head, np.where(sign > 0, new, ends))
    matrix = Incidence(count + 1, tail, head, np.append(edges.gain, np.ones(len(ends))))
    cost = np.append(np.zeros(len(edges)), np.ones(len(ends)) if weight is None else weight[ends])
    supply = np.append(network.nodes.supply, -_rounded_sum(network.nodes.supply))
    free = np.append(np.zeros(count), 0 if edges.lossless else np.inf)  # with gains, no total is known
    left = np.zeros(count)
    noise = np.clip(
        SHORT_OF_OWN_SUPPLY * np.abs(excess), noise_of(excess, LAST_DIGITS), noise_of(excess, ROUNDING)
    )
    # No path needs more than the whole excess, so a huge capacity need not end up in the start.
    whole = power_of_two(2 * np.abs(excess).sum()) if excess.any() else 0.0
    for room in (whole,) if edges.lossless else (whole, np.inf):
        lower = np.append(np.maximum(edges.lower, rest - room), np.zeros(len(ends)))
        upper = np.append(np.minimum(edges.capacity, rest + room), np.full(len(ends), np.inf))
        program = LinearProgram(cost, lower, upper, matrix, supply - free, supply + free)
        found = require_found(LinearSolver(presolve=outside is not None).solve(program)).x
        left[ends] = sign * found[len(edges) :]
        left[np.abs(left) <= noise] = 0
        if not left.any():
            break
    return found[: len(edges)], left


def _rounded_sum(values: Array) -> float:
    total = float(values.sum())
    return 0.0 if abs(total) <= noise_of(values, ROUNDING) else total


def feasible_flow(network: Columns) -> Array:
    flow, left = maximum_flow(network)
    if left.any():
        raise shortage(network, flow, left)
    return flow


def shortage(network: Columns, flow: Array, left: Array) -> InfeasibleError:
    """The smallest set of nodes that is short: those from which unmet demand could still be served."""
    edges = network.edges
    slack = ROUNDING * np.abs(flow).max(initial=0)
    more, less = flow < edges.capacity - slack, flow > edges.lower + slack
    tail, head = graph.residual_arcs(edges.tail, edges.head, more, less)
    is_short = bool(np.any(left < 0))
    inside = graph.reachable(left < 0, head, tail)
    if not is_short or (network.outside is not None and inside[network.outside] and np.any(left > 0)):
        is_short, inside = False, graph.reachable(left > 0, tail, head)
    amount = float(np.abs(left[left < 0 if is_short else left > 0]).sum())
    entering, leaving = inside[edges.head] & ~inside[edges.tail], inside[edges.tail] & ~inside[edges.head]
    full, forced = (entering, leaving) if is_short else (leaving, entering)
    forced &= edges.lower != 0
    nodes, reasons = network.nodes.named(np.flatnonzero(inside)), []
    for limiting, text in ((full, "at capacity"), (forced, "at the lower bound")):
        if limiting.any():
            names = _counted("edge", edges.named(np.flatnonzero(limiting)))
            reasons.append(f"{names} {text} ({number_text(flow[limiting].sum())})")
    verb = "is" if len(nodes) == 1 else "are"
    fault = (
        f"{verb} short by {number_text(amount)}"
        if is_short
        else f"{verb} left with a surplus of {number_text(amount)}"
    )
    cause = f"limited by {' and '.join(reasons)}" if reasons else "no edge from outside can change that"
    if not edges.lossless:
        cause += "; gains and losses on the edges are counted"
    return InfeasibleError(
        f"{_counted('node', nodes)} {fault}: {cause}",
        nodes,
        amount,
        edges.named(np.flatnonzero(full | forced)),
    )


def negative_cycle(network: Columns) -> UnboundedError | None:
    """The error to raise if flow can circle without limit at a negative cost, and the network is feasible."""
    edges, count = network.edges, len(network.nodes)
    linear = ~edges.curved
    linear[list(edges.gain_function)] = False
    up, down = linear & (edges.capacity == np.inf), linear & (edges.lower == -np.inf)
    if not np.any((up & (edges.slope < 0)) | (down & (edges.slope > 0))):
        return None
    free = np.flatnonzero(up | down)
    matrix, cost = Incidence(count, edges.tail, edges.head, edges.gain).columns(free), edges.slope[free]
    program = LinearProgram(cost, -1.0 * down[free], 1.0 * up[free], matrix, np.zeros(count), np.zeros(count))
    ray = require_found(LinearSolver().solve(program)).x
    if cost @ ray >= -ROUNDING * np.abs(cost * ray).sum():
        return None
    cycle = np.flatnonzero(np.abs(ray) > NEGLIGIBLE).tolist()
    if np.all(matrix.gain[cycle] == 1):
        candidates = graph.cycles(count, matrix.tail, matrix.head, ray)
        cycle = min((walk.edges for walk in candidates), key=lambda k: cost[k] @ ray[k])
    names = edges.named(free[cycle])
    subject, each = f"the cycle of {_counted('edge', names)}", number_text(float(cost[cycle] @ ray[cycle]))
    if network.question.shortest_path:
        return UnboundedError(f"no path is the shortest: {subject} has the negative cost {each}", names)
    return UnboundedError(
        f"the cost falls without limit: {subject} has no capacity and costs {each} per unit", names
    )


def require_bounded(network: Columns) -> None:
    if error := negative_cycle(network):
        raise error


def require_solvable(network: Columns) -> Array | None:
    """A feasible flow, unless a gain depends on the flow. Raises if there is no optimum."""
    if network.edges.gain_function:
        return None
    flow = feasible_flow(network)
    require_bounded(without_piecewise(network))
    return flow
