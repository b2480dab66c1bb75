"""What a method has found: its Answer in the program's order, and the Solution by the names of the blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials
from phflow.matrices import Triplets
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.tolerances import COMMODITY_ROUND_OFF

_MOST_KEPT = 2_000_000  # numbers, over all iterates


@dataclass
class SolverStats:
    solver: str = ""
    variables: int = 0
    constraints: int = 0
    iterations: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    iterates: list[Array] = field(default_factory=list)  # the flow of the first rows of `history`
    limit: str = ""  # the limit that ended the method, if one did
    engine: str = ""  # where it depends on the time grid

    def add(self, latest: SolverStats, **columns: float) -> None:
        """Add the counts and history of one more solve. `columns` mark its rows in the history."""
        self.solver, self.engine = latest.solver, latest.engine
        self.variables, self.constraints = latest.variables, latest.constraints
        self.iterations += latest.iterations
        for row in latest.history:
            self.record(row | {"iteration": len(self.history)} | columns)

    def record(self, row: dict[str, Any], flow: Array | None = None) -> None:
        """Append a row to the history, and keep its flow too while there is room."""
        unbroken = len(self.iterates) == len(self.history)
        kept = len(self.iterates)
        if flow is not None and unbroken and (kept < 2 or kept * len(flow) < _MOST_KEPT):
            self.iterates.append(flow.copy())
        self.history.append({"iteration": len(self.history)} | row)


@dataclass(frozen=True)
class Grid:
    """The time grid of an answer, and what the check needs to know of how it was found."""

    mesh: Mesh
    rate_size: float = 0.0  # what the solver's rounding is relative to, where the answer itself is 0
    cost_size: float = 0.0
    by_steps: bool = False  # the user has fixed the grid, so a ramp limits the means of its elements
    ramp_charges: tuple[Polynomials, ...] = ()  # what each ramp adds to the cost of its rate, if known


_SINGLE_STEP = Grid(Mesh(np.array([0.0, 1.0])))


@dataclass(frozen=True, eq=False)
class Answer:
    """A method's answer, in the order of the program's columns and rows. It is not yet checked.

    The values are arrays for a static program. Over time they are Polynomials, with a column for each entry.
    `Matrices.named` splits them into a Solution.
    """

    flow: Any  # the variables; of a general system, the inputs
    prices: Any = None  # the duals of the equations; over time the root has a column too, of zeros
    stats: SolverStats = field(default_factory=SolverStats)
    gap: float = math.nan  # relative, as the method itself reports it; over time, on this grid
    bound: float = math.nan  # a lower bound on the cost from branch and bound, where prices prove nothing
    states: Any = None  # over time: the stocks, or the states of a general system
    grid: Grid = _SINGLE_STEP
    shares: Shares | None = None  # of commodities that are routed on paths, in place of `prices`
    basis: Any = None  # of the simplex method, for a similar program to start from
    is_in_model: bool = False  # the values are loaded into all variables of the user's model

    @property
    def mesh(self) -> Mesh:
        return self.grid.mesh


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
