"""A program in matrix form, which is what the methods solve.

Nearly every variable leaves one equation and arrives in another, as an edge does. So the matrix is kept as
a network, with a node for each equation and an edge for each variable, plus whatever entries are left over.
A variable that lacks an end, such as an input, has the root node there. Where nothing is left over, the
algorithms for networks apply.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow.errors import InputError
from phflow.matrices import Matrix, Triplets
from phflow.network.data import Coupling, NetworkData
from phflow.network.labels import LazyIds, labels, unique_ids
from phflow.network.rows import Edges, Nodes, Rows, Stocks
from phflow.network.scales import as_one_part
from phflow.program.blocks import Equations, Program, Term, Variables
from phflow.program.solution import Answer, Solution, columns_of_values, with_shares

_WITHOUT_ROLE = ("flow", "commodity_flow", "balance")  # labelled by the user's ids alone
# For a variable or an equation, in phflow and HiGHS together. A Pyomo model takes more.
_BYTES_PER_ENTRY = 600
_ASSUMED_MEMORY = 64 * 2**30  # where the system does not tell


class Places(NamedTuple):
    """Where a block lies among all columns or rows, and the index of each of its entries."""

    keys: Sequence[Any]
    places: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrices(NetworkData):
    """A program as a network: `edges` are its variables, and `nodes` its equations, with the root last.

    Where gains or further entries leave the root's total unknown, a static program ends with two loops at
    the root, which take and give any amount. They are no variables of a model.
    """

    source: NetworkData  # the network that the program was made of
    variables: Mapping[str, Places]
    equations: Mapping[str, Places]  # and the `side` rows, which follow the root
    extra: Triplets | None = None  # entries beyond an edge's two
    side: Coupling | None = None  # inequalities
    # By column: the total whose cost a commodity's own replaces, and the commodity's size.
    own_costs: Mapping[int, tuple[int, float]] = field(default_factory=dict)
    charges: Sequence[Id] | None = None  # names for the fixed costs, other than the ids of their edges
    # Over time:
    states: Stocks = field(default_factory=lambda: Stocks.of([]))  # the stocks, then the momenta of pipes
    state_blocks: Mapping[str, Places] = field(default_factory=dict)
    state_entries: Triplets | None = None  # S: a row per equation, and a column per state
    state_limits: Coupling | None = None
    row_transit: Array | None = None  # see Equations

    @property
    def is_network(self) -> bool:
        """Whether the constraint matrix is the incidence matrix of a network, possibly with gains."""
        return self.extra is None and self.side is None

    @property
    def sizing(self) -> NetworkData:
        """The network from which to estimate sizes: for trips, the one that has each commodity's total."""
        return self.source if self.source.is_routing_problem else self

    @property
    def width(self) -> int:
        """The number of variables, without the root's loops."""
        return sum(len(block.places) for block in self.variables.values())

    @property
    def matrix(self) -> Matrix:
        """The matrix A of the equations, for constant gains. The `side` inequalities are not in it."""
        return super().matrix if self.extra is None else super().matrix.triplets() + self.extra

    @cached_property
    def is_closed(self) -> Array:
        """For each equation, whether those of its component add up to 0 = 0, so that one is redundant."""
        if self.root is None:
            return self.conserving
        return self.conserving & (self.component != self.component[self.root])

    def is_in(self, *names: str) -> Array:
        """Return which variables belong to the blocks of these names."""
        found = np.zeros(len(self.edges), dtype=bool)
        for name in self.variables.keys() & names:
            found[self.variables[name].places] = True
        return found

    def with_loops(self, x: Array) -> Array:
        """Append to the values of a model's variables the flows on the loops that balance the root."""
        if len(x) == len(self.edges):
            return x
        sent = self.matrix.times(np.append(x, [0.0, 0.0]))[self.root]
        return np.append(x, np.maximum([-sent, sent], 0))

    def relative(self, duals: Array) -> Array:
        """Return the duals as node prices, with the free constant of each lossless component fixed.

        The root gets the price 0. In a lossless component without the root, the lowest price is 0.
        """
        prices, component = duals[: len(self.nodes)], self.component
        reference = np.full(len(prices), np.inf)
        np.fmin.at(reference, component, prices)
        reference[~self.conserving] = 0
        if self.root is not None and self.conserving[self.root]:
            reference[component[self.root]] = prices[self.root]
        return prices - reference[component]

    def solution(self, x: Array, prices: Array) -> Solution:
        """Split primal and dual vectors by block, and leave their values as they are."""
        return Solution(values=_by_name(self.variables, x), prices=_by_name(self.equations, prices))

    def named(self, answer: Answer) -> Solution:
        """Split a method's answer into a Solution, by block."""
        if self.horizon is None:
            return with_shares(self.source, self.solution(answer.flow, self.relative(answer.prices)))
        solution = self.solution(answer.flow, answer.prices).with_values(stock=answer.states)
        return replace(solution, grid=answer.grid)

    def variables_of(self, solution: Solution) -> Array:
        """Return the primal vector of a static Solution. This is the inverse of `solution`."""
        values = dict(solution.values)
        if solution.shares is not None:
            values["commodity_flow"] = solution.shares.flows.toarray().T.ravel()
        return self.with_loops(np.concatenate([values[name] for name in self.variables]))

    def prices_of(self, solution: Solution) -> Array:
        """Return the dual vector of a static Solution, with 0 for the root."""
        return np.concatenate([*(solution.prices[name] for name in self.equations), [0.0]])[: len(self.nodes)]

    def as_one_block(self) -> Matrices:
        """Return the static program as a plain network: each variable a flow, each equation a balance."""
        variables = {"flow": Places(self.edges.ids, np.arange(len(self.edges)))}
        equations = {"balance": Places(self.nodes.ids, np.arange(len(self.nodes)))}
        source = replace(self.source, commodities=None)
        return replace(self, source=source, variables=variables, equations=equations, own_costs={})

    def numbered(self) -> Matrices:
        """Return the program with numbers as ids and without parts, for a model that no user sees."""
        columns, count = range(self.width), len(self.nodes)
        rows = range(count - (self.root is not None))
        equations = {"balance": Places(rows, np.arange(len(rows)))}
        if self.side is not None:
            side = len(self.side.lower)
            equations["ramp_limit"] = Places(range(side), count + np.arange(side))
        plain = as_one_part(self).with_nodes(ids=range(count)).with_edges(ids=range(len(self.edges)))
        variables = {"flow": Places(columns, np.arange(len(columns)))}
        source = replace(self.source, commodities=None, penalties={})
        return replace(
            plain, source=source, variables=variables, equations=equations, own_costs={}, charges=None
        )


def _by_name(blocks: Mapping[str, Places], values: Any) -> dict[str, Any]:
    """Split values by block. The entries of a block are consecutive, so each gets a view and not a copy."""
    spans = {name: slice(at[0], at[-1] + 1) if len(at) else slice(0) for name, (_, at) in blocks.items()}
    return {name: columns_of_values(values, span) for name, span in spans.items()}


def with_root_balanced(form: Matrices) -> Matrices:
    """Give the root of a lossless static program the supply that the other nodes of its component lack."""
    if form.root is None or not form.edges.lossless:
        return form
    supply, is_joined = np.array(form.nodes.supply), form.component == form.component[form.root]
    supply[form.root] = 0.0
    supply[form.root] = 0.0 - math.fsum(supply[is_joined & (supply != 0)].tolist())
    return form.with_nodes(supply=supply)


def with_root_loops(edges: Edges, root: int) -> Edges:
    """Append a loop of gain 0, which takes any amount from the root, and one of gain 2, which gives any."""
    payer = None if edges.payer is None else np.append(edges.payer, len(edges) + np.arange(2))
    ids = ["outside (absorbs)", "outside (provides)"]
    return replace(edges.appended(ids, tail=root, head=root, gain=np.array([0.0, 2.0])), payer=payer)


def _keys(network: NetworkData, table: Rows) -> Sequence[Any]:
    owners = network.owners(table)
    return table.ids if owners is None else LazyIds(len(table), _pairs, table.ids, owners)


def _pairs(items: Sequence[Id], commodities: Sequence[Id]) -> list[tuple[Id, Id]]:
    return list(zip(items, commodities, strict=True))


def _places(network: NetworkData, blocks: Mapping[str, Variables | Equations]) -> dict[str, Places]:
    return {
        name: Places(_keys(network, block.table), np.arange(block.first, block.first + len(block.table)))
        for name, block in blocks.items()
    }


def _labels(network: NetworkData, blocks: Mapping[str, Variables | Equations]) -> list[Sequence[Id]]:
    return [
        labels(block.table.ids, "" if name in _WITHOUT_ROLE else name, network.owners(block.table))
        for name, block in blocks.items()
    ]


def _triplets(shape: tuple[int, int], terms: list[Term]) -> Triplets | None:
    entries = []
    for sign, coefficient, variables, rows, chosen, _ in terms:
        columns = np.arange(len(rows)) if chosen is None else chosen
        entries.append((rows, variables.first + columns, sign * np.broadcast_to(coefficient, len(rows))))
    if not any(len(rows) for rows, _, _ in entries):
        return None
    return Triplets(shape, *map(np.concatenate, zip(*entries, strict=True)))


def _sorted_terms(program: Program) -> tuple[dict[str, Term], dict[str, Term], list[Term]]:
    """Return, by block of variables, the terms that serve as its tails and heads; and all other terms.

    A variable's first term with coefficient +1 is its tail, and its first subtracted term is its head.
    """
    tails, heads, rest = dict[str, Term](), dict[str, Term](), list[Term]()
    for equations in program.equations.values():
        for term in equations.terms:
            term = term._replace(rows=equations.first + term.rows) if equations.first else term
            ends = heads if term.sign < 0 else tails
            is_whole = term.chosen is None and not term.variables.is_state
            is_unit = np.ndim(term.coefficient) == 0 and term.coefficient == 1
            is_end = is_whole and (term.sign < 0 or is_unit)
            if is_end and term.variables.name not in ends:
                ends[term.variables.name] = term
            else:
                assert not term.delayed, "only the head of a variable can be delayed"
                rest.append(term)
    return tails, heads, rest


def _as_edges(program: Program, tails: Mapping[str, Term], heads: Mapping[str, Term], root: int) -> Edges:
    """Return all variables as one table of edges. A variable without a tail or a head has the root there."""
    tables = []
    for name, block in program.variables.items():
        table = block.table
        if not isinstance(table, Edges):
            table = Edges.joined(table.ids, [table])
        ends = {
            "tail": tails[name].rows if name in tails else np.full(len(table), root),
            "head": heads[name].rows if name in heads else np.full(len(table), root),
            "gain": heads[name].coefficient if name in heads else 1.0,
        }
        if any(value is not getattr(table, key) for key, value in ends.items()):
            tail, head, gain = (np.broadcast_to(value, len(table)) for value in ends.values())
            table = replace(table, tail=tail, head=head, gain=gain)
        tables.append(table)
    if not any(map(len, tables[1:])):
        return tables[0]  # a plain network's arrays pass through uncopied
    ids = unique_ids(_labels(program.network, program.variables))
    return Edges.joined(ids, tables, reverse_edge=tables[0].reverse_edge)


def to_matrices(program: Program) -> Matrices:
    """Assemble the blocks of a program into its matrix form."""
    network, (tails, heads, rest) = program.network, _sorted_terms(program)
    tables = [block.table for block in program.equations.values()]
    count = sum(map(len, tables))
    edges, nodes = _as_edges(program, tails, heads, count), tables[0]
    lacks_an_end = any(
        len(x.table) and not (name in tails and name in heads) for name, x in program.variables.items()
    )
    root = count if lacks_an_end or network.horizon is not None else None
    if root is not None or count > len(nodes):
        ids = _labels(network, program.equations)
        if root is not None:
            tables.append(Nodes.of(["outside"]))
            ids.append(["outside"])
        nodes = Nodes.joined(unique_ids(ids), tables)
    extra = _triplets((len(nodes), len(edges)), [term for term in rest if not term.variables.is_state])
    if network.horizon is None and root is not None and not (edges.lossless and extra is None):
        edges = with_root_loops(edges, root)
        extra = extra and replace(extra, shape=(len(nodes), len(edges)))
    kept = ("name", "horizon", "start", "time_unit", "question", "window", "parts", "terminals")
    form = Matrices(
        nodes,
        edges,
        **{key: getattr(network, key) for key in kept},
        root=root,
        source=network,
        variables=_places(network, program.variables),
        equations=_places(network, program.equations),
        extra=extra,
        own_costs=program.own_costs,
    )
    if network.horizon is None:
        return with_root_balanced(form)
    states = Stocks.joined(
        unique_ids(_labels(network, program.states)), [x.table for x in program.states.values()]
    )
    transits = [np.broadcast_to(block.transit, len(block.table)) for block in program.equations.values()]
    return replace(
        form,
        restocked=states.only(np.arange(len(network.stocks))),
        states=states,
        state_blocks=_places(network, program.states),
        state_entries=_triplets(
            (len(nodes), len(states)), [term for term in rest if term.variables.is_state]
        ),
        state_limits=program.state_limits,
        row_transit=np.concatenate(transits),
    )


def machine_memory() -> int:
    """Return the size of the physical memory in bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_MEMORY


def require_room_for(form: NetworkData, steps: int) -> None:
    """Raise an InputError if a program over time cannot be held with this many steps."""
    variables, equations = steps * (len(form.edges) + len(form.stocks)), steps * (len(form.nodes) - 1)
    needed, memory = (variables + equations) * _BYTES_PER_ENTRY, machine_memory()
    if needed > memory:
        raise InputError(
            f"with {steps:,} time steps the network has {variables:,} variables and {equations:,} equations, "
            f"which need about {needed / 2**30:,.0f} GB of memory; this machine has "
            f"{memory / 2**30:,.0f} GB. Use a longer step, or a rolling horizon (window=)"
        )
