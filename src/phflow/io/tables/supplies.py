"""Tells supplies from demands. Where the headings leave it open, edges decide: they leave a supplier."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables.cells.sheet import first_true
from phflow.io.tables.choices import flag
from phflow.io.tables.headings import AMOUNTS, Fit, key_of
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Values
from phflow.io.tables.skeleton import Skeleton


def _only(values: Values, rows: Array) -> Values:
    others = {k: cell for k, cell in values.others.items() if rows[k]}
    return replace(values, numbers=np.where(rows, values.numbers, np.nan), others=others)


def _undecided(values: Values, why: str) -> InputError:
    column = values.column
    return InputError(
        f"{column.place()}: nothing says which numbers in the {column} are supplies and which are demands: "
        f"{why}. Say {flag('supply', column.address)} if supplies are positive and demands negative, "
        f"or {flag('demand', column.address)} if the signs are the other way round"
    )


def _positive_side(values: Values, sides: Array, convention: Fit | None) -> str:
    """Return "supply" or "demand": what the positive numbers of a column with both signs are.

    The direction of the edges decides. If it is unclear, a heading such as "balance" implies the textbook
    `convention` that supplies are positive.
    """
    votes, column = set((np.sign(np.nan_to_num(values.numbers)) * sides).tolist()) - {0}, values.column
    if votes == {1} or (convention == Fit.USUAL and votes != {-1}):
        return "supply"
    if votes != {-1} and convention is None:
        raise _undecided(
            values, "the edges contradict either sign" if votes else "the edges allow either sign"
        )
    key, sign = (
        ("demand", "negative, since edges only leave such nodes") if votes == {-1} else ("supply", "positive")
    )
    text.warn(
        f"{column.place()}: in the {column} a supply is read as {sign}; "
        f"{flag(key, column.address)} confirms this sign"
    )
    return key


def _without_signs(data: NodeData, values: Values, sides: Array) -> dict[str, Values]:
    """Split a column without negative numbers into supplies and demands, by the nodes' types or edges."""
    said = np.zeros(len(sides), int) if data.sides is None else data.sides
    is_open = values.given & (values.numbers != 0) & (said == 0)
    if (k := first_true(is_open & (sides == 0))) is not None:
        raise _undecided(values, f"none is negative, and {data.ids[k]!r} may be either")
    if is_open.any():
        text.warn(
            f"{values.column.place()}: the {values.column} is read as a supply where edges only leave, "
            "and as a demand where they only enter"
        )
    demands = np.where(said != 0, said, sides) < 0
    return {"supply": _only(values, ~demands), "demand": _only(values, demands)}


def _capacity_as_supply(data: NodeData, enters: Array, skeleton: Skeleton) -> Values:
    """Return the capacities of plants as supplies. Refuse one at a node that has an inflow or a supply."""
    values = data.values["capacity"]
    supplied = {
        v for other in skeleton.lists if other.values.keys() & {"supply", "balance"} for v in other.ids
    }
    has_supply = np.array([node in supplied for node in data.ids], bool)
    is_limit = values.given & (values.numbers != 0) & (values.numbers != np.inf)
    if (k := first_true(is_limit & (enters | has_supply))) is not None:
        raise InputError(
            f"{data.place(k)}: the {values.column} gives {data.ids[k]!r} a capacity. That of a store needs a "
            "horizon, and a limit on what passes a node needs an edge from it to a second node. Say "
            f"{flag('supply', values.column.address)} if it is the supply, "
            f"or {flag('storage')} to leave it out"
        )
    return _only(values, ~enters & ~has_supply)


def _one_with_sides(data: NodeData, rows: Array, skeleton: Skeleton) -> NodeData:
    # An edge direction that was only assumed must not decide the signs: both might then be reversed.
    is_assumed = any(routes.is_way_assumed for routes in skeleton.found)
    sides = skeleton.sides[rows] * (not is_assumed)
    values = {key: found for key, found in data.values.items() if key not in data.amounts}
    for key, found in data.amounts.items():
        fit, has_signs = data.fits.get(key), np.any(found.numbers < 0)
        may_be_unsigned = key == "amount" or (key == "balance" and fit != Fit.USUAL)
        if key == "capacity":
            supply = _capacity_as_supply(data, skeleton.enters[rows], skeleton)
            values |= {"supply": supply} if supply.given.any() else {}
        elif not has_signs and (data.sides is not None or may_be_unsigned):
            values |= _without_signs(data, found, sides)
        elif key in ("balance", "amount"):
            values[_positive_side(found, sides, fit if key == "balance" and not is_assumed else None)] = found
        else:
            values[key] = found
    return replace(data, values=values)


def with_sides(skeleton: Skeleton) -> list[NodeData]:
    """Return the lists of nodes, with all their amounts under the keys "supply" and "demand"."""
    return [
        _one_with_sides(data, rows, skeleton)
        for data, rows in zip(skeleton.lists, skeleton.rows, strict=True)
    ]


def with_priced_supplies(values: dict[str, Values], skeleton: Skeleton) -> dict[str, Values]:
    """Turn supplies with a production or opening cost into inputs, with the supply as their capacity."""
    is_capacity = "supply" in values and key_of(values["supply"].column.heading, AMOUNTS) == "capacity"
    cost = values.get("supply_cost") or (values.get("input_fixed_cost") if is_capacity else None)
    if cost is None:
        return values
    is_priced = cost.given & (cost.numbers != 0)
    others = {key: found for key, found in values.items() if key != "supply_cost"}
    costs = {"input_cost": cost} if "supply_cost" in values and "input_cost" not in values else {}
    if not values.keys().isdisjoint({"input", "input_capacity", "input_lower", "input_cost"}):
        return others | costs
    supply = values.get("supply", _only(cost, np.zeros(len(is_priced), bool)))
    is_plant = supply.given & ~(supply.numbers <= 0)
    if (k := first_true(is_priced & ~is_plant)) is not None:
        key = "supply_cost" if costs else "input_fixed_cost"
        raise InputError(
            f"{skeleton.place_of(k)}: the {cost.column} gives {skeleton.ids[k]!r} a cost, but it has no "
            f"supply; give its input capacity, or yes under input, or say {flag(key)} to leave the column out"
        )
    if not is_priced.any():
        return others
    text.warn(f"{cost.column.place()}: beside the {cost.column}, a supply is the most that a node can make")
    return others | costs | {"supply": _only(supply, ~is_plant), "input_capacity": _only(supply, is_plant)}
