"""The Network: what a user describes once, and every method reads."""

from __future__ import annotations

import copy
import datetime as dt
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import phflow
from phflow._common import Id, Labelled, brief, counted, require_choice
from phflow._libraries import Axes, DiGraph, MultiDiGraph, pd
from phflow.errors import InputError, InputWarning
from phflow.network import composition
from phflow.network.composition import Assembly
from phflow.network.data import NetworkData
from phflow.network.demand import Demand
from phflow.network.durations import SECONDS_PER_UNIT, Length, in_units
from phflow.network.profiles import as_date, first_date
from phflow.network.question import Question
from phflow.network.records import (
    EDGE_KEYS,
    NODE_KEYS,
    CommodityData,
    EdgeData,
    Frames,
    NodeChanges,
    NodeData,
    Settings,
    Timed,
    TripTable,
)
from phflow.network.validation import validate
from phflow.network.values import as_mapping, as_positive, at_place


class Network:
    """Nodes with supplies and directed edges with bounds and costs, static or over time.

    Time runs from 0 to `horizon`; without one the problem is static. Series with a date index count
    from `start` (by default the earliest date) in units of `time_unit`: "s", "min", "h" or "d".
    """

    def __init__(
        self,
        name: str = "",
        *,
        horizon: Length | None = None,
        start: dt.datetime | str | None = None,
        time_unit: str = "h",
    ) -> None:
        if not isinstance(name, str):
            raise InputError(f"name must be a string, not {brief(name)}")
        require_choice("time_unit", time_unit, SECONDS_PER_UNIT)
        self.name = name
        self.start = start
        self._assembly = Assembly()
        self._assembly.store.time_unit = time_unit
        self._question = Question()
        self._demand = Demand()
        self._frozen: NetworkData | None = None
        self._edited_tables: set[str] = set()  # their names, once a copy of them has been edited
        self.horizon = horizon

    @property
    def time_unit(self) -> str:
        """The unit of time: "s", "min", "h" or "d". It is fixed, since durations are converted when added."""
        return self._assembly.store.time_unit

    @property
    def start(self) -> dt.datetime | None:
        """The date and time that time 0 stands for, if one was given."""
        return self._start

    @start.setter
    def start(self, start: dt.datetime | str | None) -> None:
        self._start = None if start is None else as_date("start", start)
        self._frozen = None

    @property
    def horizon(self) -> float | None:
        """The length of the time horizon, in `time_unit`; None for a static network."""
        return self._horizon

    @horizon.setter
    def horizon(self, horizon: Length | None) -> None:
        self._horizon = None if horizon is None else as_positive("horizon", in_units(horizon, self.time_unit))
        self._frozen = None

    @property
    def _demand(self) -> Demand:
        return self._stated_demand

    @_demand.setter
    def _demand(self, demand: Demand) -> None:
        self._stated_demand, self._frozen = demand, None

    def _edited(self) -> Assembly:
        """Return the assembly for an edit, and drop the frozen arrays that the edit makes stale."""
        self._frozen = None
        return self._assembly

    def add_node(self, id: Id, supply: Timed = 0.0, **data: Unpack[NodeData]) -> None:
        """Add a node. A positive `supply` supplies, a negative one demands; over time it is a rate.

        position   [x, y] for pictures
        throughput the most that edges may bring to the node, and the most that they may take from it
        through    False closes it to through traffic: trips and commodities may only start or end there
        reservoir  {"initial", "final", "capacity", "cost", "leak", "capacitance"}: the node holds stock.
                   A "cyclic" one ends as it starts; "final_value" is the worth of a unit that is left.
        input      {"lower", "capacity", "cost", "fixed_cost", "congestion", "ramp"}: a supply that is chosen
        """
        if data:
            with at_place(f"node {brief(id)}"):
                as_mapping("node", data, NODE_KEYS)
        self._edited().store.add_node(id, {**data, "supply": supply})

    def add_edge(self, tail: Id, head: Id, *, id: Id | None = None, **data: Unpack[EdgeData]) -> None:
        """Add an edge between two known nodes. Its id is "tail->head" by default, made unique.

        lower, capacity  bounds on the entering flow; by default 0 and none
        cost             per unit of entering flow
        fixed_cost       paid once if any flow passes
        integer          the flow is a whole number
        two_way          usable in either direction, each with these data; its flow is signed
        design_volume    what a road is built for. It is no bound: pictures show the flow as a share of it
        ramp             the most that the flow may change per unit of time
        congestion       {"coefficient": a, "power": p} adds a·x^p; a function f adds f(x)
        piecewise        {"breakpoints", "slopes"} adds a convex piecewise-linear cost
        gain             the share of the entering flow that arrives, or a function of that flow
        transit          the time it takes to cross
        inertia, friction, initial_flow, pump
                         a pipe: inertia·x' = potential difference + pump − friction·x

        Over time, `lower`, `capacity` and `cost` may be series or functions of time.
        """
        if not data.keys() <= _EDGE_KEYS:
            with at_place(f"edge {brief(f'{tail}->{head}' if id is None else id)}"):
                as_mapping("edge", data, EDGE_KEYS)
        self._edited().store.add_edge(tail, head, id, dict(data))

    def add_trips(self, trips: TripTable) -> None:
        """Add trips between known nodes. Those from one origin are one commodity, named after it.

        `trips` is a DataFrame with the columns origin, destination and amount; a matrix with a row for each
        origin; or a mapping from (origin, destination) to amount. Trips between the same nodes add up.
        Over time an amount is a rate; in a mapping it may be a series or a function of time.
        Bounds and congestion apply to the total of all commodities on an edge.
        """
        self._demand = self._demand.with_trips(phflow._trips_from(trips, self._assembly.flat()))

    def add_commodity(
        self,
        id: Id,
        supply: Labelled | None = None,
        cost: Labelled | None = None,
        **data: Unpack[CommodityData],
    ) -> None:
        """Add a commodity: a good that shares the edges with others, but cannot stand in for them.

        supply     by node; negative for a demand. Any of its supplies may meet any of its demands.
        cost       by edge, per unit, in place of the edge's own `cost`. None or infinity bars the edge.
        capacity   by edge: a bound on this commodity alone
        input      by node: a supply that is chosen, with the keys of a node's `input`
        reservoir  by node: {"initial", "final", "capacity", "cost"} of its stock in that node's reservoir
        size       how much one unit adds to the total on an edge or in a reservoir; 1 by default

        The bounds and costs of an edge, a node or a reservoir apply to the total, Σ size·amount.
        Over time, `supply`, `cost` and `capacity` may be series or functions of time.
        """
        record = {"supply": supply, "cost": cost, **data}
        self._demand = self._demand.with_commodity(self._assembly.flat(), id, record)

    def copy(self) -> Network:
        """Return an independent copy: changes to either network leave the other alone."""
        twin = copy.copy(self)
        twin._assembly, twin._edited_tables = self._assembly.copy(), set()
        return twin

    def _asked(self, question: Question) -> Network:
        """Return a view that poses another question, such as a maximum flow. It must not be edited."""
        twin = copy.copy(self)
        twin._question, twin._frozen = question, None
        return twin

    def set_node(self, id: Id, **data: Unpack[NodeChanges]) -> None:
        """Change some of the data of `add_node`. All others stay, also within `reservoir` and `input`.

        None removes a limit, a reservoir or an input. A node of a part is "part.id".
        """
        composition.set_node(self._edited(), id, data)

    def set_edge(self, id: Id, **data: Unpack[EdgeData]) -> None:
        """Change some of the data of `add_edge`, as `set_node` does for a node."""
        composition.set_edge(self._edited(), id, data)

    def remove_node(self, id: Id) -> None:
        """Remove a node with its supply, its trips and its edges."""
        composition.remove_node(self._edited(), id)
        if self._demand:
            self._demand = self._demand.within(self._assembly.flat())

    def remove_edge(self, id: Id) -> None:
        """Remove an edge. The others keep their ids."""
        composition.remove_edge(self._edited(), id)
        if any(id in own.get(key, ()) for own in self._demand.named.values() for key in ("cost", "capacity")):
            self._demand = self._demand.within(self._assembly.flat())

    def add_port(self, name: str, nodes: Id | Sequence[Id]) -> None:
        """Declare a port: one or several nodes, or ports of parts, at which this network can be joined."""
        self._edited().add_port(name, nodes)

    def add_part(self, name: str, part: Network) -> None:
        """Place a copy of `part`. Its nodes, edges and ports are known as "name.id"."""
        if not isinstance(part, Network):
            raise InputError(f"part {brief(name)} must be a Network, not {brief(part)}")
        if part._question != Question():
            raise InputError(
                f"part {name!r} poses a question of its own, such as a surplus that may stay; "
                "from_frames(part.edges, part.nodes) gives the plain network"
            )
        if part._demand:
            raise InputError(f"part {name!r} has trips or commodities; add them to the whole network")
        if part.horizon not in (None, self.horizon):
            raise InputError(f"part {name!r} has the horizon {part.horizon:g}, the network {self.horizon}")
        is_dated = part.time_unit != "h" and first_date(part._assembly.flat().objects()) is not None
        needs_its_unit = is_dated or part._assembly.store.has_durations
        if part.start not in (None, self.start) or (needs_its_unit and part.time_unit != self.time_unit):
            raise InputError(f"part {name!r} has another start or time_unit than the network")
        self._edited().add_copy(name, part._assembly.copy())

    def join(self, tail: Id, head: Id, *, id: Id | None = None, **data: Unpack[EdgeData]) -> None:
        """Join two ports of parts ("name.port"), or a port and a node of this network.

        With the data of `add_edge`, an edge leads from each node of `tail` to its match in `head`.
        Without any, flow passes both ways, free and without limit.
        """
        with at_place(f"join {brief(tail)} to {brief(head)}"):
            as_mapping("edge", data, EDGE_KEYS)
        self._edited().join(tail, head, id, dict(data))

    @property
    def _network_data(self) -> NetworkData:
        if self._frozen is None or self._frozen.name != self.name:
            flat = self._assembly.flat()
            start = self.start or first_date([*self._demand.profiles(), *flat.objects()])
            frozen = flat.freeze(self.name, self.horizon, start, self.time_unit)
            frozen = replace(frozen, question=self._question)
            # A path or a maximum flow sets the commodities aside, as it does all supplies.
            frozen = frozen if self._question.ends else self._demand.added_to(frozen, flat)
            validate(frozen)
            self._frozen = frozen
        return self._frozen

    @property
    def nodes(self) -> pd.DataFrame:
        """A table of the nodes by id. It is a copy: `set_node` changes the network itself."""
        return phflow._store_frame(self._assembly.flat(), "nodes", self._edited_tables)

    @property
    def edges(self) -> pd.DataFrame:
        """A table of the edges by id; a copy, like `nodes`."""
        return phflow._store_frame(self._assembly.flat(), "edges", self._edited_tables)

    @property
    def trips(self) -> pd.DataFrame:
        """A table of the trips, as `add_trips` takes it; a copy, like `nodes`."""
        return phflow._trip_frame(self._demand.trips, self._edited_tables)

    def _warn_of_edited_tables(self) -> None:
        while self._edited_tables:
            warnings.warn(
                f"a copy of net.{self._edited_tables.pop()} was edited, but this network is as it was; "
                "use set_edge, set_node or add_trips, or make a network of the table with phflow.from_frames",
                InputWarning,
                stacklevel=2,
            )

    @classmethod
    def from_frames(
        cls,
        edges: Frames,
        nodes: Frames | None = None,
        *,
        series: Frames | None = None,
        trips: TripTable | None = None,
        columns: Mapping[str, str | int | None] | None = None,
        **settings: Unpack[Settings],
    ) -> Network:
        """Make a network from pandas tables. Headings are as in files, or the keywords of `add_edge`.

        edges    a list of edges or a matrix of costs; or several
        nodes    a table or a pandas Series of nodes; or several, such as supplies and demands
        series   columns over times, which cells of the others may name
        trips    as `add_trips` takes them
        columns  what a heading means, where that is in doubt: {"cost": "EUR per pallet"}

        Empty cells take the default. `settings` go to `Network`.
        """
        return phflow._from_tables(cls, edges, nodes, series, trips, columns, settings)

    @classmethod
    def from_networkx(
        cls,
        graph: DiGraph,
        *,
        demand: str | Callable[[Any, Any], Any] | None = "demand",
        capacity: str | Callable[[Any, Any, Any], Any] | None = "capacity",
        weight: str | Callable[[Any, Any, Any], Any] | None = "weight",
        **settings: Unpack[Settings],
    ) -> Network:
        """Make a network from a DiGraph or MultiDiGraph. networkx's `demand` is minus our supply.

        Each of the three is an attribute's name, None if there is none, or a function: of (node, data) for
        the demand, and of (tail, head, data) for the others.
        """
        return phflow._from_graph(cls, graph, demand, capacity, weight, settings)

    def to_networkx(self) -> MultiDiGraph:
        """Return a MultiDiGraph keyed by edge id, with networkx's `demand`, `capacity` and `weight`."""
        return phflow._to_graph(self)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the network on matplotlib axes, and return them."""
        return phflow.plot(self, ax=ax)

    def _repr_html_(self) -> str:
        return phflow._notebook_view(self)

    def __repr__(self) -> str:
        flat = self._assembly.flat()
        facts = [f"{flat.nodes.size} nodes", f"{flat.edges.size} edges"]
        if len(self._demand.trips.amount):
            facts.append(f"trips between {counted(len(self._demand.trips.amount), 'pair')}")
        if self._demand.named:
            facts.append(counted(len(self._demand.named), "commodity"))
        if self._assembly.copies:
            facts.append(f"{len(self._assembly.copies)} parts")
        if self.horizon is not None:
            facts.append(f"horizon {self.horizon:g}")
        return f"<Network{f' {self.name!r}' if self.name else ''}: {', '.join(facts)}>"


_EDGE_KEYS = frozenset(EDGE_KEYS)
# The conversions as plain functions too, the way networkx spells them.
from_frames, from_networkx, to_networkx = Network.from_frames, Network.from_networkx, Network.to_networkx


def network_data(network: object) -> NetworkData:
    """Return the frozen, validated arrays of a Network."""
    if not isinstance(network, Network):
        raise InputError(f"expected a phflow.Network, not {brief(network)}; phflow.read opens a file")
    return network._network_data
