"""A flow over time, as any method proposes it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from phflow.grids.mesh import Mesh
from phflow.grids.schemes import Polynomials
from phflow.network.columns import Columns


@dataclass(frozen=True)
class Plan:
    mesh: Mesh
    flow: Polynomials  # a column per edge
    stock: Polynomials  # a column per reservoir
    control: Polynomials  # a column per input or pump
    prices: Polynomials  # a column per node
    potential: Polynomials | None = None  # a column per node; 0 except at junctions of pipes
    rate_size: float = 0.0  # what the solver's rounding is relative to, where the answer itself is 0
    cost_size: float = 0.0
    by_steps: bool = False  # the user has fixed the grid, so a ramp limits the means of its elements
    ramp_charges: tuple[Polynomials, ...] = ()  # what each ramp adds to the cost of its rate, if known

    def within(self, network: Columns) -> Plan:
        """Without the edges and nodes that a rewrite appended to `network`."""
        count = len(network.nodes)
        potential = self.potential and self.potential.first(count)
        return replace(
            self,
            flow=self.flow.first(len(network.edges)),
            prices=self.prices.first(count),
            potential=potential,
        )
