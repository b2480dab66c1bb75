"""The keywords of a network, a node and an edge, for editors and type checkers. records.py checks them."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Required, TypeAlias, TypedDict

from phflow._common import Labelled
from phflow._libraries import FloatSeries, pd
from phflow.network.curves import FlowFunction
from phflow.network.durations import Length


class ListedValues(TypedDict, total=False):
    times: Required[Iterable[float] | Iterable[str] | Iterable[dt.date] | Iterable[dt.timedelta]]
    values: Required[Iterable[float]]
    interpolation: Literal["linear", "step"]


# A number or, over time, listed values or a function of time.
Timed: TypeAlias = float | ListedValues | FloatSeries | Callable[[float], float]
Frames: TypeAlias = "pd.DataFrame | pd.Series | Sequence[pd.DataFrame | pd.Series]"
TripTable: TypeAlias = "pd.DataFrame | pd.Series | Mapping[Any, float] | Iterable[Sequence[Any]]"


class PowerCost(TypedDict):
    """coefficient·flow^power."""

    coefficient: float
    power: float


class PiecewiseCost(TypedDict):
    breakpoints: Iterable[float]
    slopes: Iterable[float]


class ControlData(TypedDict, total=False):
    """An `input` or a `pump`: a rate that the optimizer chooses."""

    lower: Timed | None
    capacity: Timed | None
    cost: Timed
    congestion: PowerCost | FlowFunction | None
    fixed_cost: float  # not for a pump
    ramp: float | None


class ReservoirData(TypedDict, total=False):
    """The stock that a node holds."""

    initial: float | None
    final: float | None
    cyclic: bool
    final_value: float
    capacity: float | None
    cost: float
    leak: float
    capacitance: float


class NodeData(TypedDict, total=False):
    """The keywords of `Network.add_node`, beside the supply."""

    position: Iterable[float] | None
    throughput: Timed | None
    through: bool
    reservoir: ReservoirData | None
    input: ControlData | None


class CommodityStock(TypedDict, total=False):
    """The stock of one commodity at a node."""

    initial: float | None
    final: float | None
    capacity: float | None
    cost: float


class CommodityData(TypedDict, total=False):
    """The keywords of `Network.add_commodity`, beside the supply and the cost."""

    capacity: Labelled | None
    input: Mapping[Any, ControlData] | None
    reservoir: Mapping[Any, CommodityStock] | None
    size: float


class NodeChanges(NodeData, total=False):
    """The keywords of `Network.set_node`."""

    supply: Timed


class EdgeData(ControlData, total=False):
    """The keywords of `Network.add_edge` and `Network.join`."""

    integer: bool
    two_way: bool
    design_volume: float | None
    piecewise: PiecewiseCost | None
    gain: float | FlowFunction
    transit: Length
    inertia: float
    friction: float
    initial_flow: float
    pump: ControlData | None


class Settings(TypedDict, total=False):
    """The arguments of `Network`."""

    name: str
    horizon: Length | None
    start: dt.datetime | str | None
    time_unit: str
