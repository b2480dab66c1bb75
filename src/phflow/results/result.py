"""The Result: a frozen snapshot of a checked answer."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar, cast, overload

import numpy as np

import phflow
from phflow._common import Array, FilePath, Id, brief, number_text, require_choice, suggestion
from phflow._libraries import Axes, FloatSeries, pd
from phflow.checks.costs import gains
from phflow.checks.flow import Residuals
from phflow.checks.flow_over_time import TimedResiduals
from phflow.checks.ledger import sum_by
from phflow.discretization.mesh import Mesh, distinct
from phflow.errors import InputError, NotInResult
from phflow.network import graph
from phflow.network.data import SLACK_SIGNS, NetworkData
from phflow.network.durations import SECONDS_PER_UNIT, Length, in_units
from phflow.network.profiles import as_date, time_since
from phflow.network.rows import Controls, Rows, Stocks
from phflow.network.values import as_number
from phflow.program.solution import Solution, SolverStats
from phflow.results.paths import Path, matrix_of, paths_of
from phflow.results.resampling import periods, resampled
from phflow.tolerances import DEFAULT_TOLERANCE, ROUNDING

if TYPE_CHECKING:
    from phflow.results.commodities import CommodityTables


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outcome:
    """The figures that every solve reports."""

    status: Literal["optimal", "locally optimal", "feasible", "limit"]  # "feasible": by a rolling horizon
    objective: float
    model_objective: float  # the value of a model's own objective; for a network, `objective`
    bound: float  # no feasible answer has a better model_objective; NaN where none is proven
    gap: float  # the relative distance between those two
    violation: float
    method: str
    engine: str  # the one that ran: "pyomo" or "arrays"
    seconds: float
    discretization_error: float = 0.0  # over time: the part of the gap that the grid may account for
    gap_is_estimated: bool = False  # it comes from halving the grid, and there is no bound
    _stats: SolverStats = field(default_factory=SolverStats)

    @property
    def solver(self) -> str:
        """The name of the solver that ran."""
        return self._stats.solver

    @property
    def iterations(self) -> int:
        """The number of iterations of the method, summed over all its solves."""
        return self._stats.iterations

    @property
    def variables(self) -> int:
        """The number of variables in the last program that was solved."""
        return self._stats.variables

    @property
    def constraints(self) -> int:
        """The number of constraints in the last program that was solved."""
        return self._stats.constraints

    @property
    def history(self) -> pd.DataFrame:
        """A row per iteration, with at least its `cost` and the `seconds` so far."""
        return pd.DataFrame(self._stats.history or {"iteration": []}).set_index("iteration")

    def __repr__(self) -> str:
        gap = "" if math.isnan(self.gap) else f", {'estimated ' * self.gap_is_estimated}gap {self.gap:.1e}"
        is_own = not math.isclose(self.model_objective, self.objective, rel_tol=DEFAULT_TOLERANCE)
        own = f", model_objective {number_text(self.model_objective)}" if is_own else ""
        figures = f"objective {number_text(self.objective)}{own}{gap}"
        return f"<{type(self).__name__}: {self.status} by {self.method}, {figures}>"


Reported = TypeVar("Reported", bound=Outcome, covariant=True)
Table: TypeAlias = "FloatSeries | pd.DataFrame"  # by id; over time, with a row per time
Time: TypeAlias = float | str | dt.date | np.datetime64 | dt.timedelta
_Table = TypeVar("_Table", bound=Table)


class Moment(NamedTuple, Generic[_Table]):
    """The state of a network at one time, or at several: what `Result.at` returns."""

    flow: _Table
    stock: _Table
    prices: _Table
    input: _Table
    pump: _Table


class Part(NamedTuple):
    """The share of one part in a result: what `Result.part` returns."""

    cost: float
    flow: Table
    stock: Table
    prices: Table


class Cycle(NamedTuple):
    """`amount` more on the `forward` edges and as much less on the `backward` ones."""

    amount: float
    forward: tuple[Id, ...]
    backward: tuple[Id, ...]


class NamedCut(NamedTuple):
    """A minimum cut, in rows of the user's network."""

    side: Array  # a mask of the nodes that are with the source
    edges: list[int]
    nodes: list[int]  # whose throughput is a part of it


class AsSolved(NamedTuple):
    """A static answer, with the edges and nodes that the reductions have added."""

    network: NetworkData
    solution: Solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Outcome):
    """The checked answer of `solve`. `objective` is the true cost of `flow`, in the user's units.

    Tables are labelled by the user's ids. Over time they have a row per grid point, holding the
    values from that time on; `at` gives any other time, and `resample` means. Each is a copy.
    """

    _network: NetworkData
    _checked: Residuals | TimedResiduals
    _solution: Solution
    _slacks: Mapping[str, Controls] = field(default_factory=dict)  # where "unmet" and "unused" may occur
    _rows: tuple[Array, pd.Index] | None = None  # of a resampled result: their times, and the user's labels
    _cut: NamedCut | None = None
    _solved: AsSolved | None = None  # unless a model's edits go beyond what a network can say
    _commodity_tables: CommodityTables | None = None  # with static commodities

    @property
    def _timed(self) -> Solution | None:
        """The solution, if it is one over time."""
        return None if self._solution.grid is None else self._solution

    @property
    def _flow(self) -> Array:
        return self._solution.flow if self._timed is None else np.empty(0)

    @property
    def _prices(self) -> Array:
        """The node prices of a static result with one commodity; otherwise NaN."""
        is_known = self._timed is None and self._commodity_tables is None
        return self._solution.prices["balance"] if is_known else np.full(len(self._network.nodes), np.nan)

    @cached_property
    def _cache(self) -> dict[str, Any]:
        """The tables that have been asked for. Users get copies of them."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    def _kept(self, name: str, make: Callable[[], _Table]) -> _Table:
        if name not in self._cache:
            self._cache[name] = make()
        return _independent_copy(self._cache[name])

    @property
    def horizon(self) -> float | None:
        """The length of the time horizon, or None for a static network."""
        return self._network.horizon

    @property
    def _times(self) -> Array:
        if self._rows is not None:
            return self._rows[0]
        return np.empty(0) if self._timed is None else self._timed.mesh.ends

    def _rows_of(self, name: str) -> Rows:
        """Return the table of the network that has a row for each entry of a quantity."""
        if name in SLACK_SIGNS:
            return self._slacks.get(name, Controls.of([]))
        tables = {"flow": "edges", "commodity_flow": "commodity_edges", "prices": "balances"}
        return getattr(self._network, tables.get(name, f"{name}s"))

    def _quantity(self, name: str, times: Array | None = None) -> tuple[list[Any], Array]:
        """Return the ids and the values of a quantity; over time, with a row per time.

        With commodities, an amount at a node is their total. Prices and `commodity_flow` have pairs as ids.
        """
        network, rows, solution = self._network, self._rows_of(name), self._solution
        if name == "prices" and self._commodity_tables is not None:
            return list(network.nodes.ids), self._prices
        values = solution.prices["balance"] if name == "prices" else solution.values.get(name)
        times = self._times if times is None else times
        if values is None:
            return [], np.empty(0 if self._timed is None else (len(times), 0))
        values, owners = values if self._timed is None else values(times), network.owners(rows)
        if owners is None or not len(rows):
            return list(rows.ids), values + 0.0
        if name in ("prices", "commodity_flow"):
            return list(zip(rows.ids, owners, strict=True)), values + 0.0
        assert isinstance(rows, Stocks | Controls)
        nodes, place = np.unique(rows.node if isinstance(rows, Stocks) else rows.target, return_inverse=True)
        totals = sum_by(place, values * network.many.size[rows.owner], len(nodes))
        return network.nodes.named(nodes), totals + 0.0

    def _labelled(self, name: str, ids: list[Any], values: Array, times: Array | None = None) -> Table:
        kind = "edge" if name in ("flow", "pump", "commodity_flow") else "node"
        if ids and isinstance(ids[0], tuple):
            labels: pd.Index = pd.MultiIndex.from_tuples(ids, names=[kind, "commodity"])
        else:
            labels = pd.Index(ids, name=kind)
        if values.ndim == 1:
            return pd.Series(values, labels, name=name, copy=True)
        if times is None and self._rows is not None:
            return pd.DataFrame(values, self._rows[1], labels)
        return pd.DataFrame(values, self._time_index(self._times if times is None else times), labels)

    def _time_index(self, times: Array) -> pd.Index:
        if self._network.start is None:
            return pd.Index(times, name="time")
        elapsed = pd.to_timedelta(times * SECONDS_PER_UNIT[self._network.time_unit], unit="s").round("us")
        return (pd.Timestamp(self._network.start) + elapsed).rename("time")

    def _table(self, name: str) -> Table:
        return self._kept(name, lambda: self._labelled(name, *self._quantity(name)))

    @property
    def flow(self) -> Table:
        """The flow that enters each edge; with commodities, their total."""
        return self._table("flow")

    @property
    def prices(self) -> Table:
        """The node prices (duals): the cost of one more unit of supply. Commodities have a column each."""
        if self._commodity_tables is None:
            return self._table("prices")
        return self._kept("prices", partial(self._commodity_tables.prices, self._network))

    def _commodities(self, what: str) -> CommodityTables:
        if self._commodity_tables is None:
            kind = "network" if self._timed is None else "static network"
            raise NotInResult(f"{what} belongs to a {kind} with trips or commodities")
        return self._commodity_tables

    @property
    def commodity_flow(self) -> pd.DataFrame:
        """A row per edge and a column per commodity. The trips from one origin are one, named after it.

        Over time it has a row per time, and a column for each pair of an edge and a commodity.
        """
        if self._timed is not None and self._network.commodities is not None:
            return cast("pd.DataFrame", self._table("commodity_flow"))
        return self._kept(
            "commodity_flow", partial(self._commodities("commodity_flow").commodity_flow, self._network)
        )

    def commodity(self, id: Id) -> Result:
        """Return the part of one commodity, as a Result of its own.

        Its tables, such as `flow`, `stock`, `input`, `unmet` and `prices`, count in its units.
        The status, the objective and the other figures remain those of the whole.
        """
        if self._network.commodities is None:
            raise InputError("commodity belongs to a network with trips or commodities")
        ids = list(self._network.commodities.ids)
        if id not in ids:
            raise InputError(f"unknown commodity {brief(id)}{suggestion(id, ids)}")
        from phflow.results.commodities import of_one_commodity

        network, solution, slacks = of_one_commodity(
            self._network, self._solution, self._slacks, self._commodity_tables, ids.index(id)
        )
        checked = self._checked
        if self._commodity_tables is not None:
            edges, prices, whole = network.edges, solution.prices["balance"], self._commodity_tables
            beyond_cost = whole.residuals.marginal + whole.residuals.tolls - whole.network.edges.cost
            paid = edges.cost + self._network.many.size[ids.index(id)] * beyond_cost[: len(edges)]
            checked = replace(
                whole.residuals,
                costs=checked.costs,
                reduced_costs=paid - network.matrix.transposed_times(prices),
            )
        return replace(
            self,
            _network=network,
            _solution=solution,
            _slacks=slacks,
            _checked=checked,
            _commodity_tables=None,
            _solved=None,
        )

    @property
    def trip_costs(self) -> FloatSeries:
        """By origin and destination: what one more unit would pay on its cheapest path, tolls included.

        Where commodities pay differently between the same two nodes, the index has them as a third level.
        """
        return self._kept("trip_costs", self._commodities("trip_costs").trip_costs)

    @property
    def tolls(self) -> FloatSeries:
        """By edge: the toll at which the commodities would keep its capacity of their own accord.

        It is what one more unit of capacity saves. A lower bound implies a subsidy, which is negative.
        """
        tables = self._commodities("tolls")
        return self._kept("tolls", lambda: self._by_edge("tolls", *tables.tolls(self._network)))

    def _by_edge(self, name: str, edges: Iterable[Id], values: Array) -> FloatSeries:
        return pd.Series(values + 0.0, pd.Index(list(edges), name="edge"), name=name)

    @property
    def stock(self) -> Table:
        """The amount that each reservoir holds."""
        return self._table("stock")

    @property
    def input(self) -> Table:
        """The supply that was chosen at each node with an `input`."""
        return self._table("input")

    @property
    def pump(self) -> Table:
        """The potential that the pump adds on each pipe that has one."""
        return self._table("pump")

    @property
    def unmet(self) -> Table:
        """With `unmet=`: what each node with a demand does not get."""
        return self._table("unmet")

    @property
    def unused(self) -> Table:
        """With `unmet=`, or in a transportation problem: what each node with a supply keeps."""
        return self._table("unused")

    @property
    def reduced_costs(self) -> FloatSeries:
        """By edge: marginal cost − price[tail] + gain·price[head], the cost of forcing in one more unit."""
        if not isinstance(self._checked, Residuals):
            raise NotInResult("reduced costs belong to a static result")
        if self._commodity_tables is not None:
            raise NotInResult("each commodity has reduced costs of its own; see tolls and prices")
        return self._kept(
            "reduced_costs",
            partial(self._by_edge, "reduced_costs", self._network.edges.ids, self._checked.reduced_costs),
        )

    def _require_static(self, what: str) -> None:
        if self._timed is not None:
            raise NotInResult(
                f"{what} belongs to a static result; with one commodity, time_expanded gives a static network"
            )

    @property
    def cut(self) -> list[Id]:
        """Of a maximum flow: the edges of the minimum cut that is nearest to the source.

        A node whose throughput is a part of it appears as "v (throughput)".
        """
        if self._cut is None:
            raise NotInResult("only a maximum flow that has reached its maximum has a cut")
        full = [f"{node} (throughput)" for node in self._network.nodes.named(self._cut.nodes)]
        return [*self._network.edges.named(self._cut.edges), *full]

    @property
    def matrix(self) -> pd.DataFrame:
        """The flow from each row to each column; of a transportation problem, in the shape of its costs."""
        self._require_static("a matrix")
        return self._kept("matrix", partial(matrix_of, self._network, self._flow))

    def paths(self) -> list[Path]:
        """Decompose the flow into paths from supplies to demands, and cycles; at most one per edge and node.

        With commodities they come trip by trip, each with its `commodity`, `origin` and `destination`.
        """
        self._require_static("a split into paths")
        if self._commodity_tables is None:
            return paths_of(self._network, self._flow)
        return self._commodity_tables.paths(self._network)

    def sensitivity(self) -> pd.DataFrame:
        """Return the ranging of costs and the value of capacity, by edge, with all other data held fixed:

        cost_low, cost_high  between these, the edge's cost leaves this flow optimal
        capacity_value       what more capacity saves, per unit, at first
        """
        self._require_static("sensitivity")
        return phflow._sensitivity(self)

    @property
    def mass_balance(self) -> dict[str, float]:
        """Over time: supplied = stored + in_transit + leaked + lost_on_edges + imbalance."""
        return {key: float(x) for key, x in getattr(self._checked, "mass", {}).items()}

    @property
    def energy_balance(self) -> dict[str, float]:
        """With pipes: supplied = stored + dissipated + imbalance."""
        return {key: float(x) for key, x in getattr(self._checked, "energy", {}).items()}

    def _as_time(self, time: Any) -> float:
        network = self._network
        time = in_units(time, network.time_unit)
        if network.start is not None and not isinstance(time, int | float | np.integer | np.floating):
            time = time_since(network.start, as_date("time", time), network.time_unit)
        time = as_number("time", time)
        if not 0 <= time <= network.duration * (1 + ROUNDING):
            raise InputError(f"time {time:g} is outside the horizon, 0 to {network.duration:g}")
        return time

    @overload
    def at(self, time: Time) -> Moment[FloatSeries]: ...  # type: ignore[overload-overlap]  # text is iterable
    @overload
    def at(self, time: Iterable[Time]) -> Moment[pd.DataFrame]: ...
    def at(self, time: Any) -> Moment[Any]:
        """Return the flow, stock, prices, inputs and pumps at one time, or with a row for each of several."""
        if self._timed is None:
            raise InputError("a static result has no time")
        single = np.ndim(time) == 0
        times = np.array([self._as_time(t) for t in ([time] if single else time)])
        found = {name: self._quantity(name, times) for name in Moment._fields}
        return Moment(
            *(self._labelled(name, ids, x[0] if single else x, times) for name, (ids, x) in found.items())
        )

    def resample(self, index: Iterable[Time] | Length | str) -> Result:
        """Return the same result with a row for each entry of `index`, also where it is written or drawn.

        Flows, inputs and prices are the means from that time to the next; a stock is that at the time.
        The last period is as long as the one before, or as the index's frequency says. In place of an
        index, give a step or, for a network with dates, a pandas frequency such as "D" or "MS".
        """
        if self._timed is None:
            raise InputError("a static result has no time")
        labels, times, end = periods(self._network, index, self._as_time, self._time_index)
        mesh = Mesh(distinct(np.append(times, end), self._network.duration))
        return replace(self, _solution=resampled(self._timed, mesh), _rows=(times, labels))

    def part(self, name: str) -> Part:
        """Return the cost, flow, stock and prices of one part, by its own ids. Nested ones: "outer.inner"."""
        network = self._network
        require_choice("part", name, network.parts[1:])
        inside = [k for k, path in enumerate(network.parts) if f"{path}.".startswith(f"{name}.")]
        edges, nodes = np.isin(network.edges.part, inside), np.isin(network.nodes.part, inside)
        owned = {"flow": edges, "input": nodes[network.inputs.target], "pump": edges[network.pumps.target]}
        owned["stock"] = nodes[network.stocks.node]
        cost = sum(costs[owned[kind]].sum() for kind, costs in self._checked.costs.items() if kind in owned)
        own_ids = {"flow": set(network.edges.named(np.flatnonzero(edges)))}
        own_ids["stock"] = own_ids["prices"] = set(network.nodes.named(np.flatnonzero(nodes)))

        def table(quantity: str) -> Table:
            ids, values = self._quantity(quantity)
            keys = [key if isinstance(key, tuple) else (key,) for key in ids]
            mine = [k for k, key in enumerate(keys) if key[0] in own_ids[quantity]]
            local = [(str(keys[k][0]).removeprefix(f"{name}."), *keys[k][1:]) for k in mine]
            return self._labelled(
                quantity, [key if len(key) > 1 else key[0] for key in local], values[..., mine]
            )

        return Part(float(cost), table("flow"), table("stock"), table("prices"))

    def port(self, name: str) -> Table:
        """Return the flow out of a part through each node of its joined port "part.port"."""
        network, edges = self._network, self._network.edges
        ends = [end for end in network.terminals if name in end.ports]
        if not ends:
            known = (port for end in network.terminals for port in end.ports)
            raise InputError(f"no joined port is named {name!r}{suggestion(name, known)}")
        ids, columns = [], []
        for end in ends:
            k, way = end.edge, -1 if end.at_head else 1
            departure = self._times - edges.transit[k]
            now, earlier = self._flow, self._flow
            if self._timed is not None:
                now = self._timed.flow(self._times)
                earlier = self._timed.flow(np.maximum(departure, 0)) * (departure >= 0)[:, None]
            if edges.two_way[k]:  # either end both sends and receives
                sent, coming = np.maximum(way * now, 0), np.maximum(-way * earlier, 0)
            else:
                sent, coming = now * (not end.at_head), earlier * end.at_head
            columns.append((sent - gains(edges, coming) * coming)[..., k])
            ids.append(network.nodes.ids[(edges.head if end.at_head else edges.tail)[k]])
        return self._labelled("outflow", ids, np.stack(columns, axis=-1) + 0.0)

    @property
    def _steps_circulate(self) -> bool:
        network, edges = self._network, self._network.edges
        if not edges.lossless or edges.two_way.any() or len(network.controls) or self._slacks:
            return False
        return self._timed is None and not network.question.maximum_flow

    def cycles(self, iteration: int = 0) -> list[Cycle]:
        """Decompose the change in flow from this row of `history` to the next into cycles.

        A simplex pivot moves flow around at most one; a projection step may move it around many.
        """
        iterates, edges = self._stats.iterates, self._network.edges
        if not self._steps_circulate:
            raise InputError(
                "only a step on a static network without gains, inputs or two-way edges splits into cycles"
            )
        if not 0 <= iteration < len(iterates) - 1:
            raise InputError(
                f"this result keeps {max(len(iterates) - 1, 0)} steps; there is no step {iteration}"
            )
        step = (iterates[iteration + 1] - iterates[iteration])[: len(edges)]
        return [
            Cycle(amount, *(tuple(edges.ids[k] for k in cycle if sign * step[k] > 0) for sign in (1, -1)))
            for amount, _, cycle in graph.cycles(len(self._network.nodes), edges.tail, edges.head, step)
        ]

    def write(self, path: FilePath) -> None:
        """Save as .json, .csv or .xlsx; as a DIMACS solution, .sol; or as a TNTP flow file, .tntp."""
        phflow._write_result(self, path)

    def plot(self, kind: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the "network", its "paths" or "load"; "flow" or "stock" over time; or "convergence"."""
        return phflow.plot(self, kind, ax)

    def _repr_html_(self) -> str:
        return phflow._notebook_view(self)


def _independent_copy(table: _Table) -> _Table:
    """Return a copy that may be changed. pandas 3 copies the values only when they are written to."""
    return table.copy(deep=int(pd.__version__.split(".")[0]) < 3)  # type: ignore[return-value]
