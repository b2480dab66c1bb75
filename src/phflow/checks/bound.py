"""A lower bound on the optimal cost over time, by Lagrangian duality, from piecewise polynomial prices.

Relax each balance with its price p as multiplier, and integrate the stock's term by parts. The Lagrangian
then separates, and each term is minimized within its own bounds:

    ∫ p·supply + ∫ min over x of [cost(x) + (gain·p_head(t + transit) − p_tail(t))·x]    for each edge
               + ∫ min over u of [cost(u) + p·u]                                         for each input
               + ∫ min over s of (holding cost − leak·p + p')·s + the same at each jump of p

The data must be piecewise linear in time. minima.py has the integrals.
This shares no code with the methods, and trusts neither their prices nor their flow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.checks.costs import nonlinear_costs
from phflow.checks.ledger import Ledger
from phflow.checks.minima import centres, corners_of, least_curved, least_linear
from phflow.discretization.mesh import Mesh, distinct, kinks_of
from phflow.discretization.ramps import Ramp, ramps_of
from phflow.discretization.schemes import Polynomials, gauss, lagrange
from phflow.network.data import NetworkData
from phflow.network.rows import Edges, Rows
from phflow.network.scales import typical
from phflow.program.solution import Answer, Solution
from phflow.tolerances import DUAL_NOISE, TINY

# Times the mass that the answer moves. Where no capacity keeps a leaking stock from rising and falling
# by more in all, the bound over time covers the flows that move it no more than this.
MOST_TURNOVER = 10.0

_ENDS = np.array([0.0, 1.0])


@dataclass(frozen=True)
class Proof:
    bound: float  # −∞ if the Lagrangian is unbounded at these prices
    # Per element: the Lagrangian's value at the solution, and its excess over the minimum.
    paid: Array
    slack: Array


def prove(network: NetworkData, solution: Solution, duals: Solution, accuracy: float) -> Proof:
    """Return the lower bound that the prices and ramp charges of `duals` give.

    Nonlinear costs are integrated from below, which may lower the bound by about `accuracy`. `solution`
    serves only to set the scale of round-off, and to show in which elements the duality gap lies.
    """
    ledger = Ledger(network)
    terms = _Terms(ledger, ledger.plan(solution), ledger.plan(duals))
    terms.add_flows(accuracy)
    terms.add_stocks()
    bound = terms.bound if math.isfinite(terms.bound) else -math.inf
    return Proof(bound, terms.paid, np.nan_to_num(terms.slack))


class _Terms:
    """The terms of the Lagrangian. Arrays run over pieces of time, the sample `shares`, and columns."""

    def __init__(self, ledger: Ledger, plan: Answer, duals: Answer) -> None:
        network = ledger.network
        self.ledger, self.network, self.plan, self.duals = ledger, network, plan, duals
        ends, transits = plan.mesh.ends, np.unique(network.edges.transit)
        cuts = np.concatenate([ends, np.subtract.outer(ends, transits).ravel(), kinks_of(network)])
        self.grid = Mesh(distinct(cuts, network.duration))
        self.shares, self.weights = gauss(max(len(duals.prices.nodes), 2))
        self.usual_price = typical(duals.prices.values, 0.0)
        self.bound, self.paid, self.slack = 0.0, np.zeros(len(plan.mesh)), np.zeros(len(plan.mesh))

    def _add(self, mesh: Mesh, least: Array, of_plan: Array) -> None:
        """Add terms, by piece of `mesh`: their minimum, and their value at the solution."""
        self.bound += float(least.sum())
        element = self.plan.mesh.element_at(mesh.middles)
        for total, terms in ((self.paid, of_plan), (self.slack, of_plan - least)):
            total += np.bincount(element, terms.reshape(len(mesh), -1).sum(axis=1), len(total))

    def _sampled(self, rows: Rows, column: str, shares: Array) -> Array:
        return rows.at(column, self.grid.times(shares)).reshape(len(self.grid), len(shares), len(rows))

    def _prices(self, delay: float) -> Array:
        """Return the prices `delay` later. Flow that arrives after the end of a window has the price 0."""
        arrives = self.grid.middles + delay < self.grid.horizon
        return self.duals.prices.on(self.grid.ends + delay, self.shares).values * arrives[:, None, None]

    def add_flows(self, accuracy: float) -> None:
        network, grid, shares = self.network, self.grid, self.shares
        edges, prices = network.edges, self._prices(0.0)
        worth_of_supplies = (prices * self._sampled(network.nodes, "supply", shares)).sum(axis=2)
        self.bound += float(grid.lengths @ worth_of_supplies @ self.weights)
        at_heads = prices[:, :, edges.head]
        for transit in np.unique(edges.transit[edges.transit > 0]).tolist():
            delayed = np.flatnonzero(edges.transit == transit)
            at_heads[:, :, delayed] = self._prices(transit)[:, :, edges.head[delayed]]
        noise = DUAL_NOISE * (np.abs(at_heads).max(axis=1) + self.usual_price)
        charges = self.ledger.charges(prices, at_heads, edges.gain)
        rates = self.plan.flow.on(grid.ends, shares).values
        for ramp, charge in zip(ramps_of(network), self.duals.grid.ramp_charges, strict=False):
            if len(charge.values):
                charges[:, :, ramp.columns] += self._add_ramp(ramp, charge, rates) * ramp.signs
        fastest = np.abs(rates).max(axis=(1, 2), initial=0)
        reach = 2 * (fastest + (grid.lengths @ fastest / grid.horizon or self.plan.grid.rate_size))[:, None]
        slope = self._sampled(edges, "cost", shares) + edges.extra_slope + charges
        self._add_rows(edges, slope, rates, noise, reach, accuracy / 2)

    def _bounds(self, rows: Edges, reach: float) -> list[Array]:
        """Return the bounds on the rates. A ramp bounds a rate that is at most `reach` at some time."""
        lower, upper = (self._sampled(rows, key, centres(len(self.shares))) for key in ("lower", "capacity"))
        if np.isfinite(rows.ramp).any():
            far = reach + rows.ramp * self.grid.horizon
            lower, upper = np.where(np.isinf(lower), -far, lower), np.where(np.isinf(upper), far, upper)
        if not rows.transit.any():
            return [lower, upper]
        is_open = self.grid.middles[:, None, None] < self.network.open_until
        return [np.where(is_open, bound, 0.0) for bound in (lower, upper)]

    def _add_rows(
        self, rows: Edges, slope: Array, x: Array, noise: Array, reach: Array, accuracy: float
    ) -> None:
        lengths, bounds = self.grid.lengths[:, None], self._bounds(rows, float(reach.max()))
        least, is_endless = least_linear(corners_of(self.shares, slope), bounds[0], bounds[1], noise, reach)
        least, paid = least * lengths, slope * x
        if rows.has_nonlinear_cost.any():
            at_centres = lagrange(self.shares, centres(len(self.shares))) @ slope
            least[:, rows.has_nonlinear_cost] = least_curved(
                rows, at_centres, bounds, lengths, float(reach.max()), accuracy
            )
            inside = x
            if rows.function:  # a user's function may be undefined beyond the bounds
                inside = np.clip(x, bounds[0].min(axis=1)[:, None], bounds[1].max(axis=1)[:, None])
            paid += nonlinear_costs(rows, inside) * rows.has_nonlinear_cost
        self._add(self.grid, least, lengths * (self.weights @ paid))
        self.bound -= math.inf if is_endless[:, ~rows.has_nonlinear_cost].any() else 0.0

    def _add_ramp(self, ramp: Ramp, charge: Polynomials, rates: Array) -> Array:
        """Dualize a ramp: add any charge ρ to its rate's cost, and subtract the most that ρ can amount to:

            ∫ ρ·x = μ(0)·x(0) + ∫ μ·x'  ≤  μ(0)·x(0) + ramp·∫ |μ|,    where μ(t) = ∫ ρ from t on.

        Returns ρ, which is a line on each piece.
        """
        is_open, by_steps = self.grid.middles < ramp.until, self.plan.grid.by_steps
        mesh = Mesh(self.grid.ends[: is_open.sum() + 1])
        rho = charge.on(mesh.ends, _ENDS).values[:, :, 0]
        x = Polynomials(mesh.ends, self.shares, rates[is_open][:, :, ramp.columns] @ ramp.signs[:, None])
        rho = np.repeat(rho.mean(axis=1, keepdims=True), 2, axis=1) if by_steps else rho
        if math.isinf(ramp.first[1]):  # nothing limits x(0), so μ(0) must vanish; it is rounding anyway
            rho = rho - mesh.lengths @ rho.mean(axis=1) / mesh.horizon
        mu = np.append(np.cumsum((mesh.lengths * rho.mean(axis=1))[::-1])[::-1], 0.0)
        corners = [mu[:-1], mu[1:]] + ([] if by_steps else [mu[:-1] - mesh.lengths * rho[:, 0] / 2])
        earned = ramp.limit * mesh.lengths * np.abs(corners).mean(axis=0)
        if math.isfinite(ramp.first[1]):
            earned[0] += max(mu[0] * ramp.first[0], mu[0] * ramp.first[1])
        either_side = (x(mesh.ends) + x(mesh.ends, before=True))[:, 0] / 2  # a jump counts half in each
        rho, at_ends = rho @ lagrange(_ENDS, self.shares).T, np.append(0.0, (mu * either_side)[1:])
        self._add(
            mesh, -earned, -np.diff(at_ends) - mesh.lengths * ((rho * x.values[:, :, 0]) @ self.weights)
        )
        return np.pad(rho, ((0, len(self.grid) - len(mesh)), (0, 0)))[:, :, None]

    def add_stocks(self) -> None:
        stocks, mesh, shares = self.network.stocks, self.plan.mesh, self.shares
        held = stocks.row
        prices, stock = self.duals.prices.at_shares(shares)[:, :, held], self.plan.states(mesh.ends)
        corners = corners_of(shares, prices)
        noise = DUAL_NOISE * (np.abs(prices).max(axis=1) + self.usual_price)
        reach = np.full((1, 1), 2 * np.abs(stock).max(initial=0))
        bounds = np.zeros(len(held)), stocks.capacity

        # What a unit of stock costs at each time of an element, were it held all through it.
        powers = np.vander(shares, increasing=True)
        derivative = (powers[:, :-1] * np.arange(1, len(shares))) @ np.linalg.inv(powers)[1:]
        slope = mesh.lengths[:, None, None] * (stocks.cost - stocks.leak * prices)
        slope += derivative @ (prices - prices[:, :1])
        paid = self.weights @ (slope * self.plan.states.at_shares(shares))
        rent, earned = self._rents(self.weights @ slope, *bounds)
        slope += rent[:, None]
        mean = (self.weights @ slope)[:, None]
        least, is_endless = least_linear(mean, *bounds, noise, reach)
        if len(self.duals.prices.nodes) > 2 or stocks.leak.any():
            pointwise, is_beyond = least_linear(corners_of(shares, slope), *bounds, noise, reach)
            at_most = np.where(is_beyond, np.inf, np.maximum(least - pointwise, 0))
            least -= self._gains_by_moving(corners_of(shares, slope - mean), at_most)
        self._add(mesh, least - earned, paid)
        self.bound -= math.inf if is_endless.any() else 0.0

        # The price jumps at the elements' ends. It comes from 0, and goes to minus the final value.
        jumps = np.vstack([corners[:, 0], -stocks.final_value]) - np.vstack([0 * held, corners[:, -1]])
        free, given = stocks.starts_free, ~np.isnan(stocks.final)
        jumps[-1, free], jumps[0, free] = jumps[-1, free] + jumps[0, free], 0.0
        lower, upper = (np.tile(bound, (len(jumps), 1, 1)) for bound in bounds)
        lower[0] = upper[0] = stocks.initial
        lower[-1, 0, given] = upper[-1, 0, given] = stocks.final[given]
        rent, earned = self._rents(jumps, lower[:, 0], upper[:, 0])
        least, is_endless = least_linear(
            (jumps + rent)[:, None], lower, upper, np.vstack([noise, noise[-1:]]), reach
        )
        least -= earned
        # An end lies in two elements, and a finer one on either side may close the gap.
        later = np.concatenate([[1.0], np.full(len(mesh) - 1, 0.5), [0.0]])[:, None]
        self._add(mesh, *(x[:-1] * later[:-1] + x[1:] * (1 - later[1:]) for x in (least, jumps * stock)))
        self.bound -= math.inf if is_endless.any() else 0.0

    def _rents(self, slope: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Dualize the capacity of each reservoir that commodities share, so that their stocks separate.

        Any rent of 0 or more gives a bound. The best is that of the knapsack problem: what the last unit
        of room earns, if the stocks that earn most per unit of size fill it first. Returns the rent that a
        unit of each stock pays, and what the whole room earns, which counts with the node's first stock.
        """
        source, stocks = self.ledger.source, self.network.stocks
        rent, earned = np.zeros((2, *slope.shape))
        lower, upper = np.broadcast_to(lower, slope.shape), np.broadcast_to(upper, slope.shape)
        rows = np.arange(len(slope))
        for v in np.flatnonzero(np.bincount(stocks.node) > 1).tolist():
            own, room = np.flatnonzero(stocks.node == v), source.nodes.capacity[v]
            if room < math.inf:
                size = source.many.size[stocks.owner[own]]
                order = np.argsort(slope[:, own] / size, axis=1)
                widths = np.take_along_axis(size * (upper - lower)[:, own], order, axis=1)
                is_full = np.cumsum(widths, axis=1) > (room - lower[:, own] @ size)[:, None]
                last = order[rows, is_full.argmax(axis=1)]
                price = np.maximum(-slope[rows, own[last]] / size[last], 0) * is_full.any(axis=1)
                rent[:, own], earned[:, own[0]] = np.outer(price, size), price * room
        return rent, earned

    def _moved(self) -> float:
        """Return the largest amount that passes an edge, input or stock; or a typical one if none does."""
        plan = self.plan
        amounts = [np.diff(plan.flow.ends) @ np.abs(plan.flow.means())]
        amounts.append(np.abs(np.diff(plan.states(plan.mesh.ends), axis=0)).sum(axis=0))
        largest = float(np.concatenate(amounts).max(initial=0))
        return largest or typical(self.ledger.source.edges.capacity) * plan.mesh.horizon

    def _gains_by_moving(self, uneven: Array, at_most: Array) -> Array:
        """Return the most that a stock can save by varying within an element, where a leak varies its cost.

        A stock that moves meanwhile gains, by parts, the integral of the `uneven` part on each unit that it
        rises. The capacities at its node limit that. Where they leave it wide open, MOST_TURNOVER does.
        """
        mesh, (rising, falling) = self.plan.mesh, _fastest_change(self.network)
        integral = np.cumsum(uneven, axis=1)[:, :-1] / uneven.shape[1]  # its corners, but for two of 0
        with np.errstate(invalid="ignore"):
            by_rates = np.nansum(np.abs(integral) * np.where(integral > 0, rising, falling), axis=1)
        gains = np.minimum(by_rates * mesh.lengths[:, None] / (uneven.shape[1] + 1), at_most)
        per_unit = np.abs(integral).max(axis=1)
        turnover = MOST_TURNOVER * self._moved()
        is_wide = gains > per_unit * turnover * mesh.lengths[:, None] / mesh.horizon
        for v in np.flatnonzero(is_wide.any(axis=0)).tolist():
            wide = per_unit[is_wide[:, v], v]
            if wide.max() * turnover < gains[is_wide[:, v], v].sum():
                shares = (wide / wide.max()) ** 2
                gains[is_wide[:, v], v] = wide.max() * turnover * shares / shares.sum()
        return gains


def _fastest_change(network: NetworkData) -> tuple[Array, Array]:
    """Return how fast each stock can rise and how fast it can fall, by the bounds at its node."""
    nodes, edges, stocks, count = network.nodes, network.edges, network.stocks, len(network.nodes)
    times = np.concatenate([[0, network.duration], kinks_of(network)])

    def most(rows: Rows, column: str, sign: float) -> Array:
        return (sign * rows.at(column, times)).max(axis=0, initial=0)

    forward, backward = most(edges, "capacity", 1), most(edges, "lower", -1)
    gain = np.maximum(edges.gain, TINY)
    rising = np.bincount(edges.head, gain * forward, count) + np.bincount(edges.tail, backward, count)
    falling = np.bincount(edges.tail, forward, count) + np.bincount(edges.head, gain * backward, count)
    rising, falling = rising + most(nodes, "supply", 1), falling + most(nodes, "supply", -1)
    return rising[stocks.row], falling[stocks.row] + np.maximum(stocks.leak, TINY) * stocks.capacity
