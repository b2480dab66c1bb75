"""The program: named blocks of variables and equations, which the features add to.

Without a horizon it is  min cost(x)  subject to  A·x = b  and bounds. With one, each variable is a rate,
a term may act after a transit time, and an equation may hold the derivative of a state:

    s'(t) + leak·s(t) + S·s(t) + A₀·x(t) + A₁·x(t − transit) = b(t)

No block has a time grid. A time scheme adds that later, to all blocks alike: see expansion.py for the
time-expanded network and samples.py for collocation.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from phflow._common import Array
from phflow.network.data import Coupling, NetworkData
from phflow.network.rows import Nodes, Priced, Stocks


@dataclass(eq=False)
class Variables:
    """A variable for each row of `table`, which has their bounds and costs."""

    name: str
    table: Any  # Priced for rates and amounts; Stocks for states
    first: int  # the index of its first entry among all variables, or among all states
    is_state: bool = False


class Term(NamedTuple):
    """Variable j adds sign·coefficient[j] times its value to the equation `rows[j]`."""

    sign: int
    coefficient: Array | float
    variables: Variables
    rows: Array
    chosen: Array | None  # if given, entry j belongs to the variable chosen[j]
    delayed: bool


@dataclass(eq=False)
class Equations:
    """An equation for each row of `table`, whose `supply` is the right-hand side."""

    name: str
    table: Nodes
    first: int
    transit: Array | float = 0.0  # the equation holds only until the horizon less this time
    terms: list[Term] = field(default_factory=list)

    def add(
        self, coefficient: Array | float, variables: Variables, rows: Array, chosen: Array | None = None
    ) -> None:
        """Add coefficient·variable to the left-hand side: entry j goes into the equation `rows[j]`.

        Entry j is the block's variable j or, if `chosen` is given, its variable `chosen[j]`.
        """
        self.terms.append(Term(1, coefficient, variables, rows, chosen, False))

    def subtract(
        self,
        coefficient: Array | float,
        variables: Variables,
        rows: Array,
        chosen: Array | None = None,
        delayed: bool = False,
    ) -> None:
        """Subtract coefficient·variable. If `delayed`, it counts only after the variable's transit time."""
        self.terms.append(Term(-1, coefficient, variables, rows, chosen, delayed))


class Program:
    """The blocks of variables, states and equations, by name. `balance` is flow conservation."""

    def __init__(self, network: NetworkData) -> None:
        self.network = network
        self.variables: dict[str, Variables] = {}
        self.states: dict[str, Variables] = {}
        self.equations: dict[str, Equations] = {}
        self.state_limits: Coupling | None = None  # inequalities among the states
        self.own_costs: dict[int, tuple[int, float]] = {}  # see Matrices
        self.balance = self.equation("balance", network.balances)

    def variable(self, name: str, table: Priced) -> Variables:
        """Add a block of variables: amounts in a static program, and rates over time."""
        self.variables[name] = Variables(name, table, _count(self.variables))
        return self.variables[name]

    def state(self, name: str, table: Stocks, equations: Equations) -> Variables:
        """Add a block of states. Each adds s' + leak·s to its `row` among these equations."""
        table = replace(table, row=equations.first + table.row)
        self.states[name] = Variables(name, table, _count(self.states), is_state=True)
        return self.states[name]

    def equation(self, name: str, table: Nodes, transit: Array | float = 0.0) -> Equations:
        """Add a block of equations, so far without terms. The table's `supply` is their right-hand side."""
        self.equations[name] = Equations(name, table, _count(self.equations), transit)
        return self.equations[name]


def _count(blocks: Mapping[str, Variables | Equations]) -> int:
    return sum(len(block.table) for block in blocks.values())
