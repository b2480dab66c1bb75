"""Where a time grid is too coarse. These only steer the refinement; they never decide that it is done."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.discretization.schemes import Polynomials
from phflow.network.rows import Priced
from phflow.program.matrices import Matrices
from phflow.program.solution import Answer
from phflow.solving.refinement.loop import Attempt
from phflow.symbolic.costs import Congestion
from phflow.tolerances import IDLE_WHEN_REFINING

_PROBES = np.array([0.001, 0.5, 0.999])


def _slopes(rows: Priced, x: Array) -> Array:
    """Return the marginal congestion costs of flows that have a row per time."""
    slopes, curved = np.zeros(x.shape), np.flatnonzero(rows.has_nonlinear_cost)
    curves = Congestion.of(rows, np.tile(curved, len(x)))
    slopes[:, curved] = np.nan_to_num(curves.slope(x[:, curved].ravel())).reshape(len(x), len(curved))
    return slopes


def _reduced_costs(network: Matrices, plan: Answer, times: Array) -> Array:
    """Return the reduced costs at these times. Pipes, pumps and potentials get 0."""
    edges, prices = network.edges, plan.prices(times)
    marginal = edges.at("cost", times) + edges.extra_slope + _slopes(edges, plan.flow(times))
    reduced = marginal - prices[:, edges.tail]
    for transit in np.unique(edges.transit):
        k = np.flatnonzero(edges.transit == transit)
        reduced[:, k] += edges.gain[k] * plan.prices(times + transit)[:, edges.head[k]]
    if network.extra is not None:
        reduced -= prices @ network.extra.scipy()
    is_steered = ~edges.is_pipe & ~network.is_in("pump", "potential")
    return np.nan_to_num(reduced * is_steered * (times[:, None] + edges.transit < plan.mesh.horizon))


def local_error(network: Matrices, earlier: Attempt, later: Attempt) -> Array:
    """Return how much more the coarse solution costs in each element, at the fine solution's prices."""
    coarse, fine = earlier.answer, later.answer
    stocks, points = network.stocks, fine.prices.nodes
    times, weights = fine.mesh.times(points), np.repeat(fine.mesh.lengths, len(points)) / len(points)
    change = coarse.flow(times) - fine.flow(times)
    bend = _slopes(network.edges, coarse.flow(times)) - _slopes(network.edges, fine.flow(times))
    lost = weights * np.abs((_reduced_costs(network, fine, times) + bend / 2) * change).sum(axis=1)
    # A price that strays from holding cost and leak shows a stock at its bound.
    held = stocks.row
    prices, stock = np.nan_to_num(fine.prices(times)[:, held]), fine.states(times)
    stray = np.diff(prices, axis=0) + np.diff(times)[:, None] * (stocks.cost - stocks.leak * prices[1:])
    apart = np.abs(coarse.states(times) - stock)
    near_bound = np.minimum(stock, stocks.capacity - stock) <= 2 * apart
    lost[1:] += (np.abs(stray) * (apart * near_bound)[1:]).sum(axis=1)
    return np.bincount(coarse.mesh.element_at(times), lost, len(coarse.mesh))


def _sloped(prices: Polynomials) -> Polynomials:
    """Give piecewise-constant prices a slope in each element: the smaller of those to its neighbours."""
    if len(prices.nodes) > 1 or len(prices.values) < 3:
        return prices
    lengths = np.diff(prices.ends)[:, None, None]
    slopes = 2 * np.diff(prices.values, axis=0) / (lengths[1:] + lengths[:-1])
    left, right = np.concatenate([slopes[1:2], slopes]), np.concatenate([slopes, slopes[-2:-1]])
    gentler = np.where(np.abs(left) < np.abs(right), left, right) * (left * right > 0)
    return Polynomials(prices.ends, np.array([0.0, 1.0]), prices.values + gentler * lengths * [[-0.5], [0.5]])


def missed_chances(network: Matrices, plan: Answer) -> Array:
    """Return, per element, the saving missed by flows at a bound whose reduced cost changes sign.

    Halving the grid need not reveal a switch just beside a grid point, or a brief low in a cost.
    """
    mesh = plan.mesh
    times, prices = mesh.times(_PROBES), _sloped(plan.prices)
    x = plan.flow(times) * ~network.is_in("potential")
    lower, upper = (network.edges.at(key, times) for key in ("lower", "capacity"))
    scale = np.abs(x).max(initial=0)
    reduced = _reduced_costs(network, replace(plan, prices=prices), times)
    shape = len(mesh), len(_PROBES), x.shape[1]
    below, above = (np.minimum(room, scale).reshape(shape) for room in (x - lower, upper - x))
    reduced = reduced.reshape(shape)
    rising = (below[:, 1:2] <= IDLE_WHEN_REFINING * scale) * np.maximum(-reduced, 0) * above
    falling = (above[:, 1:2] <= IDLE_WHEN_REFINING * scale) * np.maximum(reduced, 0) * below
    of_flows = mesh.lengths * np.abs(rising + falling).sum(axis=(1, 2)) / 12
    # A price that jumps at a grid point pays for carrying more, or less, stock across it.
    stocks, inner, held = network.stocks, mesh.ends[1:-1], network.stocks.row
    jump, stock = np.nan_to_num(prices(inner) - prices(inner, before=True))[:, held], plan.states(inner)
    room = np.maximum(np.where(jump < 0, stocks.capacity - stock, stock), 0)
    for side in (slice(1, None), slice(-1)):
        of_flows[side] += (np.abs(jump) * np.minimum(room, scale * mesh.lengths[side, None])).sum(axis=1) / 12
    return of_flows


def control_change(earlier: Attempt, later: Attempt) -> Array:
    """Attribute most of the change in a system's cost to the elements in which its inputs have changed."""
    mesh, coarse, fine = earlier.mesh, earlier.answer.flow, later.answer.flow
    times = mesh.times(np.linspace(0.1, 0.9, 4))
    span = np.abs(fine.values).max(axis=(0, 1))
    change = ((coarse(times) - fine(times)) / np.maximum(span, IDLE_WHEN_REFINING * span.max() or 1.0)) ** 2
    change = mesh.lengths * change.sum(axis=1).reshape(len(mesh), -1).mean(axis=1)
    return 0.8 * abs(earlier.found.cost - later.found.cost) * change / (change.sum() or 1.0)
