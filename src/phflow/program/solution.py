"""The values that a method has found, by the names of the program's blocks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials
from phflow.matrices import Triplets
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.program.answer import Grid
from phflow.tolerances import COMMODITY_ROUND_OFF


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Primal and dual values by block: arrays or, over time, Polynomials with a column per entry."""

    values: Mapping[str, Any]  # of the variables and the states: "flow", "input", "stock", …
    prices: Mapping[str, Any]  # of the equations: "balance", "total_flow", …
    grid: Grid | None = None  # over time
    shares: Shares | None = None  # of static commodities, in place of "commodity_flow": they are sparse

    @property
    def flow(self) -> Any:
        return self.values["flow"]

    @property
    def stock(self) -> Polynomials:
        return self.values["stock"]

    @property
    def mesh(self) -> Mesh:
        assert self.grid is not None
        return self.grid.mesh

    def with_values(self, **values: Any) -> Solution:
        """Return the solution with these blocks of values added or replaced."""
        return replace(self, values={**self.values, **values})

    def mapped(self, change: Callable[[Any], Any]) -> Solution:
        """Return the solution with `change` applied to each block of values and of prices."""
        values = {name: change(x) for name, x in self.values.items()}
        return replace(self, values=values, prices={name: change(x) for name, x in self.prices.items()})

    def within(self, network: NetworkData) -> Solution:
        """Drop the entries of the nodes and edges that a reduction has appended to `network`."""
        edges, count = len(network.edges), network.commodity_count
        sizes = {"flow": edges, "total_flow": edges, "commodity_flow": edges * count}
        sizes |= {"balance": len(network.nodes) * count}
        values, prices = (
            {name: columns_of_values(x, slice(sizes.get(name))) for name, x in by_name.items()}
            for by_name in (self.values, self.prices)
        )
        shares = self.shares
        if shares is not None:
            potentials = {k: own[: len(network.nodes)] for k, own in shares.potentials.items()}
            shares = Shares(shares.flows[:, :edges], shares.prices[:edges], potentials)
        return replace(self, values=values, prices=prices, shares=shares)


def columns_of_values(values: Any, chosen: Array | slice) -> Any:
    """Return some entries of an array, or some columns of Polynomials."""
    return changed_values(values, lambda array: array[..., chosen])


def changed_values(values: Any, change: Callable[[Array], Array]) -> Any:
    """Apply a linear map to the last axis of an array or of Polynomials."""
    if isinstance(values, Polynomials):
        return replace(values, values=change(values.values))
    return change(values)


def with_shares(network: NetworkData, solution: Solution) -> Solution:
    """Add the sparse form of the flows of static commodities.

    Where the total is 0, as on an edge that is not in use, a solver's rounding is left out.
    """
    if network.commodities is None or solution.shares is not None:
        return solution
    table = solution.values["commodity_flow"].reshape(-1, network.commodity_count).T
    is_noise = (solution.flow == 0) & (np.abs(table) <= COMMODITY_ROUND_OFF * network.many.amounts[:, None])
    owner, edge = np.nonzero(table := np.where(is_noise, 0.0, table))
    potentials = dict(enumerate(solution.prices["balance"].reshape(-1, network.commodity_count).T))
    flows = Triplets(table.shape, owner, edge, table[owner, edge]).scipy()
    shares = Shares(flows, solution.prices["total_flow"], potentials)
    return replace(solution.with_values(commodity_flow=table.T.ravel()), shares=shares)


def side_by_side(parts: list[Any]) -> Any:
    """Join arrays, or the columns of Polynomials on one grid."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], Polynomials):
        return replace(parts[0], values=np.concatenate([part.values for part in parts], axis=-1))
    return np.concatenate(parts)
