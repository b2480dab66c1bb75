"""Linear prices, bent into the exponentials that a leak calls for. Any prices give a valid lower bound.

While a leaking stock is between its bounds, its price obeys p' = leak·p − holding cost. Nodes that are
tied to it, by edges on which the price difference just pays the cost, bend with it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.discretization.schemes import Polynomials
from phflow.discretization.time_schemes import lateness
from phflow.network.scales import typical
from phflow.program.matrices import Matrices
from phflow.program.solution import Answer
from phflow.tolerances import LEAK_BY_SERIES

# Of the prices involved: a reduced cost below this ties the prices at its two ends to each other.
TIED_PRICES = 1e-7

_ENDS = np.array([0.0, 1.0])
_LOBATTO = 0.5 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1]) / 2


def with_bent_prices(network: Matrices, plan: Answer) -> Answer:
    """Return the answer with exponential prices wherever a leaking stock is between its bounds."""
    stocks, prices, (leak, cost) = network.stocks, plan.prices, np.zeros((2, len(network.nodes)))
    leak[stocks.row], cost[stocks.row] = stocks.leak, stocks.cost
    if not leak.any() or len(prices.nodes) == 1:
        return plan
    lengths, ends = plan.mesh.lengths[:, None], prices.at_shares(_ENDS)
    decay, noise = lengths * leak, TIED_PRICES * (np.abs(ends).max(axis=1) + typical(ends, 0.0))
    mean, slip = prices.means(), decay**2 / 10  # by this share, a scheme's prices may miss the exact rise
    if np.array_equal(prices.nodes, _ENDS):  # the curve goes through these; others only share its mean
        mean, slip = lateness(decay) * ends[:, 0] + (1 - lateness(decay)) * ends[:, 1], 0 * decay
    rise = decay * mean - lengths * cost
    misfit = np.abs(ends[:, 1] - ends[:, 0] - rise)
    is_bent = (leak > 0) & (misfit <= noise + np.abs(rise) * slip)
    values = prices.at_shares(_LOBATTO)
    bend = (mean[:, None] + rise[:, None] * _shape(decay[:, None]) - values) * is_bent[:, None]
    _spread(network, plan, bend, is_bent, noise)
    return replace(plan, prices=Polynomials(prices.ends, _LOBATTO, values + bend))


def _shape(decay: Array) -> Array:
    """Return e^(decay·share), shifted to a mean of 0 and scaled to a rise of 1."""
    z, share = np.maximum(decay, LEAK_BY_SERIES), _LOBATTO[:, None]
    nearly_straight = share - 0.5 + decay * (share**2 - share + 1 / 6) / 2
    return np.where(decay < LEAK_BY_SERIES, nearly_straight, np.exp(z * (share - 1)) / -np.expm1(-z) - 1 / z)


def _spread(network: Matrices, plan: Answer, bend: Array, is_bent: Array, noise: Array) -> None:
    """Pass each bend on along the edges that tie prices, to the nodes that have none of their own."""
    edges, mesh = network.edges, plan.mesh
    linear = np.flatnonzero(
        ~edges.has_nonlinear_cost & (edges.gain > 0) & (np.maximum(edges.tail, edges.head) != network.root)
    )
    arrival = mesh.middles[:, None] + edges.transit[linear]
    later, shares = mesh.element_at(arrival), np.array([0.25, 0.75])
    prices = plan.prices.at_shares(shares)
    costs = (edges.at("cost", mesh.times(shares)) + edges.extra_slope)[:, linear].reshape(len(mesh), 2, -1)
    at_heads = prices[later, :, edges.head[linear]].transpose(0, 2, 1)
    reduced = costs + edges.gain[linear] * at_heads - prices[:, :, edges.tail[linear]]
    if network.extra is not None:
        of_further_rows = prices.reshape(2 * len(mesh), -1) @ network.extra.scipy()
        reduced -= of_further_rows[:, linear].reshape(reduced.shape)
    is_tied = np.abs(reduced).max(axis=1) <= noise[:, edges.tail[linear]]
    element, k = np.nonzero(is_tied & (arrival < mesh.horizon))
    tail = np.array([element, edges.tail[linear[k]]])
    head = np.array([later[element, k], edges.head[linear[k]]])
    source, target, gain = np.hstack([head, tail]), np.hstack([tail, head]), edges.gain[linear[k]]
    factor = np.append(gain, 1 / gain)
    while len(passing := np.flatnonzero(is_bent[*source] & ~is_bent[*target])):
        (from_element, from_node), (to_element, to_node) = source[:, passing], target[:, passing]
        bend[to_element, :, to_node] = factor[passing, None] * bend[from_element, :, from_node]
        is_bent[to_element, to_node] = True
