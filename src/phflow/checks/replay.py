"""A flow over time, integrated anew on a finer grid of the check's own."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.checks.costs import gains, nonlinear_costs, pay_fixed_costs
from phflow.checks.ledger import Ledger
from phflow.discretization.mesh import Mesh, distinct, kinks_of, landmarks_of
from phflow.discretization.ramps import Ramp
from phflow.discretization.schemes import Polynomials
from phflow.network.data import NetworkData
from phflow.network.probing import probe_times
from phflow.network.profiles import TimeFunction
from phflow.program.solution import Answer

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
SHARES, _WEIGHTS = (_ROOTS + 1) / 2, _WEIGHTS / 2
# Row i integrates, from 0 to share i, the cubic through four samples.
_RUNNING = (
    SHARES[:, None] ** np.arange(1, 5) / np.arange(1, 5) @ np.linalg.inv(np.vander(SHARES, increasing=True))
)


def _finer_grid(network: NetworkData, plan: Answer) -> Mesh:
    horizon, transits = network.duration, np.unique(network.edges.transit)
    cuts = [np.add.outer(plan.mesh.ends, transits).ravel(), plan.flow.ends]
    cuts += [kinks_of(network), landmarks_of(network)]
    grid = Mesh(distinct(np.concatenate(cuts), horizon))
    decay = np.ceil(2 * grid.lengths * network.stocks.leak.max(initial=0)).astype(int)
    # Piecewise-constant flows on piecewise-linear data are integrated exactly without a further cut.
    is_exact = network.is_piecewise_linear and not decay.any() and len(plan.flow.nodes) == 1
    return grid.split(np.clip(decay, 1 if is_exact else 2, 1000))


class Rates:
    """What a plan moves at some times, a row per time."""

    def __init__(self, ledger: Ledger, plan: Answer, times: Array) -> None:
        edges, self.times, self.flow = ledger.network.edges, times, plan.flow(times)
        self.departed = np.array(self.flow) if edges.transit.any() else self.flow  # what now reaches the head
        for transit in np.unique(edges.transit[edges.transit > 0]):
            delayed = edges.transit == transit
            self.departed[:, delayed] = plan.flow(times - transit)[:, delayed] * (times > transit)[:, None]
        self.arriving = gains(edges, self.departed) * self.departed
        self.supply = ledger.network.nodes.at("supply", times)
        self.surplus = ledger.surplus(self.supply, self.flow, self.arriving)  # of each node


class Replayed(Rates):
    """Everything at the sample times of the finer grid."""

    def __init__(self, ledger: Ledger, plan: Answer) -> None:
        self.ledger, self.network, self.plan = ledger, ledger.network, plan
        self.grid = _finer_grid(self.network, plan)
        super().__init__(ledger, plan, self.grid.times(SHARES))
        stocks, (self.initial, leak) = self.network.stocks, np.zeros((2, len(self.network.nodes)))
        self.weights = np.outer(self.grid.lengths, _WEIGHTS).ravel()
        # A node without a reservoir gets a stock too: the imbalance that it has run up.
        self.initial[stocks.row] = np.where(stocks.starts_free, plan.states(np.zeros(1))[0], stocks.initial)
        leak[stocks.row] = stocks.leak
        self.stock, self.stock_at_ends = self.accumulate(self.surplus, self.initial, leak)

    def integral(self, values: Array) -> Array:
        return self.weights @ values

    def accumulate(self, rate: Array, initial: Array, decay: Array) -> tuple[Array, Array]:
        """Solve y' = rate − decay·y. Returns y at the sample times and at the grid's ends."""
        lengths = self.grid.lengths[:, None, None]
        growth = np.exp(decay * lengths * SHARES[:, None])
        grown = rate.reshape(growth.shape) * growth * lengths
        gained, kept = np.einsum("i,kic->kc", _WEIGHTS, grown), np.exp(-decay * lengths[:, 0])
        ends = np.empty((len(lengths) + 1, len(initial)))
        ends[0] = initial
        for k in range(len(lengths)):
            ends[k + 1] = (ends[k] + gained[k]) * kept[k]
        inside = (ends[:-1, None] + np.einsum("ij,kjc->kic", _RUNNING, grown)) / growth
        return inside.reshape(rate.shape), ends

    def bounds(self) -> tuple[Array, Array]:
        """Return the bounds at the sample times. They are 0 once flow could no longer arrive in time."""
        until, times = self.network.open_until, self.times[:, None]
        lower, capacity = (self.network.edges.at(key, self.times) for key in ("lower", "capacity"))
        if np.all(until >= self.grid.horizon):
            return lower, capacity
        return np.where(times < until, lower, 0.0), np.where(times < until, capacity, 0.0)

    def costs(self) -> Array:
        """Return the cost of each variable over the whole horizon."""
        edges, x = self.network.edges, self.flow
        inside = np.clip(x, *self.bounds()) if edges.function else x  # a function may end at its bound
        costs = self.integral(edges.at("cost", self.times) * x + nonlinear_costs(edges, inside))
        pay_fixed_costs(costs, edges, np.abs(x).max(axis=0))
        return costs

    def by_element(self, amounts: Array, times: Array) -> Array:
        """Sum violated amounts by element of the plan.

        Many small violations add up, so each column is scaled until its largest entry equals its total.
        """
        sums = np.zeros((len(self.plan.mesh), amounts.shape[1]))
        element = self.plan.mesh.element_at(times)
        for k in np.flatnonzero(amounts.any(axis=0)).tolist():
            sums[:, k] = np.bincount(element, amounts[:, k], len(sums))
            sums[:, k] *= sums[:, k].sum() / sums[:, k].max()
        return sums

    def overshoot(self) -> Array:
        """Return the amounts beyond the bounds. A bound that is a function is tested at all its probes."""
        (lower, capacity), rows, flows, x = self.bounds(), self.network.edges, self.plan.flow, self.flow
        beyond = np.maximum(np.maximum(lower - x, x - capacity), 0) * self.weights[:, None]
        amounts = self.by_element(beyond, self.times)
        for key, sign in (("lower", -1), ("capacity", 1)):
            for k, bound in rows.profiles.get(key, {}).items():
                if isinstance(bound, TimeFunction):
                    probes = probe_times(self.grid.horizon)
                    is_open = probes < self.network.open_until[k]
                    flow = Polynomials(flows.ends, flows.nodes, flows.values[:, :, k : k + 1])(probes)
                    over = np.maximum(sign * (flow - bound.probe(self.grid.horizon).values[:, None]), 0)
                    probed = self.by_element(over * is_open[:, None] * (probes[1] - probes[0]), probes)
                    amounts[:, k] = np.maximum(amounts[:, k], probed[:, 0])
        return amounts

    def too_steep(self, ramp: Ramp) -> Array:
        """Return the amount between a rate and the highest rate below it that satisfies the ramp."""
        is_open = self.times < ramp.until
        x = self.flow[:, ramp.columns][is_open] @ ramp.signs
        times: Array = self.times[is_open]
        weights: Array = self.weights[is_open]
        if self.plan.grid.by_steps:
            step = self.plan.mesh.element_at(times)
            amounts, moments, weights = (np.bincount(step, weights * values) for values in (x, times, 1))
            x, times = amounts / weights, moments / weights
        rise = ramp.limit * times
        from_left = np.minimum(np.minimum.accumulate(x - rise), ramp.first[1]) + rise
        from_right = np.minimum.accumulate((x + rise)[::-1])[::-1] - rise
        apart = np.maximum(x - np.minimum(from_left, from_right), ramp.first[0] - rise - x)
        return self.by_element((np.maximum(apart, 0) * weights)[:, None], times)
