"""The tables of a result with many commodities. Each is worked out when it is asked for."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from phflow._common import Array, Id, outside_phflow
from phflow._libraries import FloatSeries, SparseMatrix, pd
from phflow.checks.commodities import CommodityResiduals, least_costs
from phflow.checks.flow import Residuals
from phflow.errors import InputWarning
from phflow.network import graph
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.network.profiles import weighted_sum
from phflow.network.rows import Controls, Edges
from phflow.program.solution import Solution, columns_of_values
from phflow.results.paths import Path, TripPath, require_no_gain
from phflow.tolerances import COMMODITY_ROUND_OFF, NEGLIGIBLE

_MOST_ROWS = 1_000_000  # about what a sheet holds


def _index(ids: list[Id], name: str) -> pd.Index:
    return pd.Index(ids, name=name)


@dataclass(frozen=True, eq=False)
class CommodityTables:
    """The commodities' flows on the reduced network. In the methods, `stated` is the user's network."""

    network: NetworkData
    shares: Shares
    residuals: CommodityResiduals

    @classmethod
    def of(cls, network: NetworkData, shares: Shares, residuals: Residuals) -> CommodityTables:
        assert isinstance(residuals, CommodityResiduals)
        return cls(network, shares, residuals)

    def signed_flows(self, stated: NetworkData) -> SparseMatrix:
        """Return the flows with a row per commodity. Flow on a reverse edge counts as negative."""
        count, back = len(stated.edges), self.network.edges.reverse_edge
        entries = np.append(np.ones(count), -np.ones(len(back)))
        places = np.array([[*range(count), *back.values()], [*range(count), *back]], dtype=int)
        return self.shares.flows @ sparse.csr_array((entries, places), (len(self.network.edges), count))

    def commodity_flow(self, stated: NetworkData) -> pd.DataFrame:
        labels = _index(list(stated.edges.ids), "edge"), _index(list(self.network.many.ids), "commodity")
        return pd.DataFrame(self.signed_flows(stated).T.toarray() + 0.0, *labels)

    def tolls(self, stated: NetworkData) -> tuple[list[Id], Array]:
        """Return the ids and tolls of the user's edges, and of the added edges that have a toll."""
        tolls = self.residuals.tolls
        shown = np.flatnonzero((np.arange(len(tolls)) < len(stated.edges)) | (tolls != 0))
        return self.network.edges.named(shown), tolls[shown]

    def _from_sources(self) -> Iterator[tuple[int, int, Array]]:
        """Yield each commodity and source, with the least costs from there, tolls included."""
        commodities = self.network.many
        sources = np.flatnonzero(commodities.supply > 0)
        owner, node = commodities.owner[sources], commodities.node[sources]
        if not self.network.is_routing_problem:  # a path alone does not tell the cost, but the prices do
            prices = self.shares.potentials
            yield from (
                (k, v, prices[k][v] - prices[k]) for k, v in zip(owner.tolist(), node.tolist(), strict=True)
            )
            return
        for reach in least_costs(self.network, self.shares, self.residuals.marginal + self.residuals.tolls):
            for j in np.flatnonzero(np.isin(owner, reach.commodities) & np.isin(node, reach.sources)):
                yield owner[j], node[j], reach.costs[np.searchsorted(reach.sources, node[j])]

    def _sinks(self, k: int) -> Array:
        commodities = self.network.many
        return commodities.node[own := commodities.entries(k)][commodities.supply[own] < 0]

    def trip_rows(self) -> tuple[Array, Array, Array, Array]:
        """Return commodity, origin, destination and least cost, for each source and sink of a commodity."""
        staying = self.network.many.staying
        found = [(np.full(len(staying), -1), staying, staying, np.zeros(len(staying)))]
        for k, source, costs in self._from_sources():
            sinks = self._sinks(k)
            found.append((np.full(len(sinks), k), np.full(len(sinks), source), sinks, costs[sinks]))
        commodity, origin, destination, cost = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((commodity, destination, origin))
        return commodity[order], origin[order], destination[order], cost[order] + 0.0

    def trip_costs(self) -> FloatSeries:
        commodity, origin, destination, cost = self.trip_rows()
        nodes = self.network.nodes
        levels = {"origin": nodes.named(origin.tolist()), "destination": nodes.named(destination.tolist())}
        is_again = np.append(False, (np.diff(origin) == 0) & (np.diff(destination) == 0))[: len(cost)]
        if np.allclose(cost[is_again], cost[np.roll(is_again, -1)], rtol=NEGLIGIBLE, atol=0):
            index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
            return pd.Series(cost, index, name="trip_costs")[~is_again]
        levels["commodity"] = self._names(commodity, levels["origin"])
        return pd.Series(
            cost, pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels)), name="trip_costs"
        )

    def tables(self, stated: NetworkData) -> dict[str, list[list[Any]]]:
        """Return the tables to write to a file, each with a row of headings and without zeros."""
        flows, trips, (edges, tolls) = self.signed_flows(stated).tocoo(), self.trip_rows(), self.tolls(stated)
        tables: dict[str, list[list[Any]]] = {}
        if flows.nnz <= _MOST_ROWS:
            owners = [self.network.many.ids[k] for k in flows.row.tolist()]
            rows = zip(owners, stated.edges.named(flows.col.tolist()), flows.data.tolist(), strict=True)
            tables["commodity_flow"] = [["commodity", "edge", "flow"], *map(list, rows)]
        if len(trips[0]) <= _MOST_ROWS:
            tables["trip_costs"] = [["commodity", "origin", "destination", "cost"], *self.named_trips(trips)]
        tables["tolls"] = [
            ["edge", "toll"],
            *([e, x] for e, x in zip(edges, tolls.tolist(), strict=True) if x),
        ]
        for name in (name for name in ("commodity_flow", "trip_costs") if name not in tables):
            remark = f"{name} has over {_MOST_ROWS:,} rows and is left out; Result.{name} has it"
            warnings.warn(remark, InputWarning, stacklevel=outside_phflow())
        return tables

    def named_trips(self, trips: tuple[Array, ...], chosen: Any = slice(None)) -> list[list[Any]]:
        """Return the chosen entries of `trip_rows`, with ids in place of row numbers."""
        commodity, origin, destination, cost = (column[chosen].tolist() for column in trips)
        origins, destinations = self.network.nodes.named(origin), self.network.nodes.named(destination)
        return [*map(list, zip(self._names(commodity, origins), origins, destinations, cost, strict=True))]

    def _names(self, commodity: Any, origins: list[Id]) -> list[Id]:
        """Return the commodities' ids. A trip from a node to itself may have none, and takes the node's."""
        return [self.network.many.ids[k] if k >= 0 else v for k, v in zip(commodity, origins, strict=True)]

    def prices(self, stated: NetworkData) -> pd.DataFrame:
        """Return the node prices by commodity. In pure routing the lowest is 0, and NaN means unreachable."""
        commodities = self.network.many
        table = np.full((len(commodities), len(self.network.nodes)), np.nan)
        if self.network.is_routing_problem:
            for k, _, costs in self._from_sources():
                if commodities.is_paired[k]:  # several sources then have one sink, and are measured from it
                    to_sink = np.where(np.isinf(costs), np.nan, costs[self._sinks(k)[0]] - costs)
                    table[k] = np.fmax(table[k], to_sink)
                else:
                    table[k] = self.shares.potentials.get(k, np.nan)
            table = table[:, : len(stated.nodes)]
            table -= np.fmin.reduce(table, axis=1, initial=np.inf)[:, None]
        else:
            table = np.array(list(self.shares.potentials.values()))[:, : len(stated.nodes)]
        labels = _index(list(stated.nodes.ids), "node"), _index(list(commodities.ids), "commodity")
        return pd.DataFrame(table.T, *labels)

    def walks(self, stated: NetworkData) -> list[tuple[int, graph.Walk]]:
        """Decompose each commodity's flow: paths by origin, destination and size, and then cycles."""
        commodities, edges, flows, found = self.network.many, stated.edges, self.signed_flows(stated), []
        for k in range(len(commodities)):
            flow = flows[[k]].toarray()[0]
            supply = commodities.supplies(k, len(self.network.nodes))[: len(stated.nodes)]
            if not self.network.is_routing_problem:  # inputs and unmet demand count too
                require_no_gain(edges, flow)
                supply = stated.matrix.times(flow)
                supply[np.abs(supply) <= COMMODITY_ROUND_OFF * np.abs(flow).max(initial=0)] = 0
            least = np.abs(supply[supply != 0]).min(initial=commodities.amounts[k])
            walks = graph.decompose_flow(edges.tail, edges.head, flow, supply)
            # What does not run from a source to a sink, and is no cycle, is a solver's rounding.
            real = [
                walk
                for walk in walks
                if walk.amount > NEGLIGIBLE * least
                and (walk.is_cycle or supply[walk.nodes[0]] > 0 > supply[walk.nodes[-1]])
            ]
            real.sort(key=lambda walk: (walk.is_cycle, walk.nodes[0], walk.nodes[-1], -walk.amount))
            found += [(k, walk) for walk in real]
        return found

    def paths(self, stated: NetworkData) -> list[Path]:
        nodes, edges, ids = stated.nodes, stated.edges, self.network.many.ids
        return [
            TripPath.of(
                ids[k], Path(tuple(nodes.named(walk.nodes)), tuple(edges.named(walk.edges)), walk.amount)
            )
            for k, walk in self.walks(stated)
        ]


def _as_seen_by(network: NetworkData, k: int) -> Edges:
    """Return the edges with the costs and capacities that hold for a unit of commodity k."""
    edges, commodities = network.edges, network.many
    size, own_costs = commodities.size[k], commodities.costs.get(k, {})
    costs = {e: weighted_sum([(size, cost)]) for e, cost in edges.profiles.get("cost", {}).items()}
    costs |= {e: cost for e, cost in own_costs.items() if cost != math.inf}
    capacities = {e: weighted_sum([(1 / size, x)]) for e, x in edges.profiles.get("capacity", {}).items()}
    capacities |= commodities.capacities.get(k, {})
    capacities |= dict.fromkeys(np.flatnonzero(~network.open_to(k)).tolist(), 0.0)
    scaled = replace(
        edges, cost=size * edges.cost, capacity=edges.capacity / size, lower=np.zeros(len(edges))
    )
    return scaled.with_values("cost", costs).with_values("capacity", capacities)


def of_one_commodity(
    network: NetworkData,
    solution: Solution,
    slacks: Mapping[str, Controls],
    routed: CommodityTables | None,
    k: int,
) -> tuple[NetworkData, Solution, dict[str, Controls]]:
    """Return the network as commodity k alone sees it, with that commodity's solution and slacks."""
    tables: dict[str, Any] = {"input": network.inputs, "stock": network.stocks, **slacks}
    rows = {name: np.flatnonzero(table.owner == k) for name, table in tables.items()}
    own = {name: table.only(rows[name]) for name, table in tables.items()}
    values = {name: columns_of_values(x, rows[name]) for name, x in solution.values.items() if name in rows}
    every = slice(k, None, network.commodity_count)
    if routed is None:
        values["flow"] = columns_of_values(solution.values["commodity_flow"], every)
        prices = columns_of_values(solution.prices["balance"], every)
    else:
        values["flow"] = routed.signed_flows(network)[[k]].toarray()[0]
        prices = routed.prices(network).to_numpy()[:, k]
    supplies = network.balances.only(np.arange(len(network.balances))[every])
    nodes = replace(
        network.nodes, supply=supplies.supply, profiles={**network.nodes.profiles, **supplies.profiles}
    )
    alone = replace(
        network,
        nodes=nodes,
        edges=_as_seen_by(network, k),
        commodities=None,
        controls=own.pop("input"),
        restocked=own.pop("stock"),
        penalties={},
    )
    return alone, Solution(values=values, prices={"balance": prices}, grid=solution.grid), own
