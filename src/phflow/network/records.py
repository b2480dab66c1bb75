"""A node or an edge as the user describes it (a record), and as a row of checked columns.

The TypedDicts declare the keys of a record, also for type checkers. The functions check the values.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Required, TypeAlias, TypedDict

from phflow._common import Labelled
from phflow._libraries import FloatSeries, pd
from phflow.errors import InputError
from phflow.network.curves import FlowFunction, Piecewise
from phflow.network.durations import Length
from phflow.network.profiles import Series, TimeFunction, as_timed
from phflow.network.values import as_flag, as_mapping, as_number, as_numbers, as_positive, at_place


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


Row = dict[str, Any]

_PRICED = {
    "lower": 0.0,
    "capacity": math.inf,
    "cost": 0.0,
    "coefficient": 0.0,
    "power": 1.0,
    "fixed_cost": 0.0,
    "ramp": math.inf,
    "owner": -1,
}
EDGE_DEFAULTS = _PRICED | {
    "tail": 0, "head": 0, "part": 0, "lot": 0.0, "two_way": 0,
    "gain": 1.0, "transit": 0.0, "inertia": 0.0, "friction": 0.0, "initial_flow": 0.0,
    "design_volume": math.inf,
}  # fmt: skip
CONTROL_DEFAULTS = _PRICED | {"target": 0, "is_pump": 0}
NODE_DEFAULTS = {
    "supply": 0.0, "x": math.nan, "y": math.nan, "part": 0, "reservoir": 0,
    "initial": 0.0, "final": math.nan, "capacity": math.inf, "cost": 0.0, "leak": 0.0, "capacitance": 1.0,
    "cyclic": 0, "final_value": 0.0, "throughput": math.inf, "through": 1, "owner": -1,
}  # fmt: skip

NODE_KEYS = ("supply", *NodeData.__annotations__)
EDGE_KEYS = tuple(EdgeData.__annotations__)
RESERVOIR_KEYS = tuple(ReservoirData.__annotations__)
CONTROL_KEYS = tuple(ControlData.__annotations__)
_PLAIN_EDGE_KEYS = ("gain", "transit", "inertia", "friction", "initial_flow")


def _priced_row(record: Row, place: str) -> Row:
    """Validate the bounds and costs, which edges, inputs and pumps have in common."""
    lower = as_timed("lower", record.get("lower", 0.0), place, -math.inf)
    capacity = as_timed("capacity", record.get("capacity"), place, math.inf)
    if isinstance(lower, float) and isinstance(capacity, float) and lower > capacity:
        raise InputError(f"the lower bound {lower:g} is above the capacity {capacity:g}")
    row = {"lower": lower, "capacity": capacity, "cost": as_timed("cost", record.get("cost", 0.0), place)}
    if "fixed_cost" in record:
        row["fixed_cost"] = as_number("fixed_cost", record["fixed_cost"], least=0)
    if record.get("ramp") is not None:
        row["ramp"] = as_number("ramp", record["ramp"], least=0, infinity=math.inf)
    congestion = record.get("congestion")
    if callable(congestion):
        row["function"] = congestion
    elif congestion is not None:
        keys = ("coefficient", "power")
        spec = as_mapping("congestion", congestion, keys, keys)
        row["coefficient"] = as_number("congestion coefficient", spec["coefficient"])
        row["power"] = as_number("congestion power", spec["power"], least=1)
    return row


def edge_row(record: Row, place: str) -> Row:
    row = _priced_row(record, place)
    if "integer" in record:
        row["lot"] = float(as_flag("integer", record["integer"]))
    if "two_way" in record:
        row["two_way"] = int(as_flag("two_way", record["two_way"]))
    if row.get("two_way") and row["lower"] != 0:
        raise InputError("a two_way edge carries from 0 to its capacity each way; it takes no lower bound")
    if record.get("design_volume") is not None:
        row["design_volume"] = as_positive("design_volume", record["design_volume"])
    if record.get("piecewise") is not None:
        if record.get("congestion") is not None:
            raise InputError("an edge takes congestion or piecewise, not both")
        row["piecewise"] = Piecewise.parse(record["piecewise"])
    for key in _PLAIN_EDGE_KEYS:
        if key == "gain" and callable(record.get(key)):
            row["gain_function"] = record[key]
        elif key in record:
            row[key] = as_number(key, record[key], -math.inf if key == "initial_flow" else 0)
    if row.get("inertia") or row.get("friction"):
        if row.get("transit") or row.get("gain", 1) != 1 or "gain_function" in row or "piecewise" in row:
            raise InputError("an edge with inertia or friction takes no transit, gain or piecewise cost")
        if row.get("fixed_cost") or row.get("lot") or row.get("ramp", math.inf) < math.inf:
            raise InputError(
                "an edge with inertia or friction is not steered: "
                "it takes no fixed_cost or integer, nor a ramp"
            )
        if row.get("two_way"):
            raise InputError("a pipe flows back if its lower bound is negative; it takes no two_way")
    elif record.get("pump") is not None:
        raise InputError("a pump needs an edge with inertia or friction")
    if row.get("initial_flow") and not row.get("inertia"):
        raise InputError("initial_flow needs an edge with inertia")
    return row


def edge_rows(record: Row, place: str) -> tuple[Row, Row | None]:
    """Validate an edge's record. Return its row, and the row of its pump if it has one."""
    row, given = edge_row(record, place), record.get("pump")
    return row, None if given is None else control_row("pump", given, place)


def control_row(kind: str, value: Any, place: str) -> Row:
    record = as_mapping(kind, value, CONTROL_KEYS)
    with at_place(kind):
        if kind == "pump" and record.get("fixed_cost"):
            raise InputError("only an edge or an input takes a fixed_cost")
        return _priced_row(record, f"{place}: {kind}") | {"is_pump": int(kind == "pump")}


def reservoir_row(value: Any) -> Row:
    spec = as_mapping("reservoir", value, RESERVOIR_KEYS)
    row: Row = {"reservoir": 1}
    for key, given in spec.items():
        name = f"reservoir {key}"
        if given is None and key in ("initial", "final", "capacity"):
            continue
        if key == "cyclic":
            row[key] = int(as_flag(name, given))
        elif key == "capacitance":
            row[key] = as_positive(name, given)
        else:
            least = -math.inf if key in ("cost", "final_value") else 0
            row[key] = as_number(name, given, least, math.inf if key == "capacity" else None)
    for key in ("initial", "final"):
        if row.get(key, 0) > row.get("capacity", math.inf):
            raise InputError(f"the {key} stock {row[key]:g} is above the capacity {row['capacity']:g}")
    stated = [row[key] for key in ("initial", "final") if key in row]
    if row.get("cyclic") and stated:
        if stated[0] != stated[-1]:
            raise InputError(f"a cyclic stock cannot go from {stated[0]:g} to {stated[-1]:g}")
        row["initial"] = row["final"] = stated[0]
    return row


def node_rows(record: Row, place: str) -> tuple[Row, Row | None]:
    """Validate a node's record. Return its row, and the row of its input if it has one."""
    row: Row = {"supply": as_timed("supply", record.get("supply", 0.0), place)}
    if record.get("throughput") is not None:
        row["throughput"] = as_timed("throughput", record["throughput"], place, math.inf)
        if isinstance(row["throughput"], float):
            as_number("throughput", row["throughput"], least=0, infinity=math.inf)
    if record.get("through") is not None:
        row["through"] = int(as_flag("through", record["through"]))
    if record.get("position") is not None:
        position = as_numbers("position", record["position"])
        if len(position) != 2:
            raise InputError(f"position must be [x, y], but has {len(position)} numbers")
        row["x"], row["y"] = position
    if record.get("reservoir") is not None:
        row |= reservoir_row(record["reservoir"])
    return row, None if record.get("input") is None else control_row("input", record["input"], place)


def plain_value(value: Any) -> Any:
    if isinstance(value, Series | Piecewise):
        return value.record()
    return value.function if isinstance(value, TimeFunction) else value


def priced_record(row: Row) -> Row:
    """Return the record of an edge or a control, from a row without its default values."""
    record = {key: plain_value(row[key]) for key in EDGE_KEYS if key in row}
    if "lot" in row:
        record["integer"] = True
    if "two_way" in row:
        record["two_way"] = True
    if "coefficient" in row or "power" in row:
        record["congestion"] = {"coefficient": row.get("coefficient", 0.0), "power": row.get("power", 1.0)}
    for column, key in (("function", "congestion"), ("gain_function", "gain")):
        if column in row:
            record[key] = row[column]
    return record


def node_record(row: Row) -> Row:
    record: Row = {key: plain_value(row[key]) for key in ("supply", "throughput") if key in row}
    if "through" in row:
        record["through"] = False
    if "x" in row:
        record["position"] = [row["x"], row["y"]]
    if "reservoir" in row:
        stock = record["reservoir"] = {key: row[key] for key in RESERVOIR_KEYS if key in row}
        if "cyclic" in stock:
            stock |= {"cyclic": True} | ({"initial": stock.pop("final")} if "final" in stock else {})
    return record
