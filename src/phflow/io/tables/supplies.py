"""Who supplies and who demands. Where the headings leave it open, the edges tell: goods leave a supplier."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from phflow._common import Array
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables.choices import flag
from phflow.io.tables.headings import Fit
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Values


@dataclass(frozen=True)
class Degrees:
    """For each node of a list, whether flow can leave it and whether flow can enter it."""

    leaves: Array
    enters: Array

    @property
    def sides(self) -> Array:
        """1 where flow can only leave, -1 where it can only enter, else 0."""
        return self.leaves.astype(int) - self.enters


def _only(values: Values, rows: Array, sign: int = 1) -> Values:
    others = {k: cell for k, cell in values.others.items() if rows[k]}
    return replace(values, numbers=np.where(rows, sign * values.numbers, np.nan), others=others)


def _undecided(values: Values, why: str) -> InputError:
    column = values.column
    return InputError(
        f"{column.place()}: nothing says which numbers in the {column} are supplies and which are demands: {why}. "
        f"Say {flag('supply', column.address)} if supplies are positive and demands negative, "
        f"or {flag('demand', column.address)} if the signs are the other way round"
    )


def _signed(values: Values, degrees: Degrees, usual: bool, quietly: bool) -> str:
    """ "supply" or "demand": what the positive numbers are. By the `usual` convention, supplies."""
    votes = set((np.sign(np.nan_to_num(values.numbers)) * degrees.sides).tolist()) - {0}
    column = values.column
    if votes == {-1}:
        text.warn(
            f"{column.place()}: in the {column} a supply is read as negative, since edges only leave such nodes; "
            f"{flag('demand', column.address)} confirms this sign"
        )
        return "demand"
    if votes != {1} and not usual:
        raise _undecided(
            values, "the edges allow either sign" if not votes else "the edges contradict either sign"
        )
    if not votes and not quietly:
        text.warn(
            f"{column.place()}: in the {column} a supply is read as positive; {flag('supply', column.address)} confirms this sign"
        )
    return "supply"


def _unsigned(data: NodeData, values: Values, degrees: Degrees) -> dict[str, Values]:
    sides = degrees.sides if data.sides is None else np.where(data.sides != 0, data.sides, degrees.sides)
    matters = values.given & (values.numbers != 0)
    for k in np.flatnonzero(matters & (sides == 0))[:1].tolist():
        raise _undecided(values, f"none is negative, and {data.ids[k]!r} may be either")
    if data.sides is None or np.any(matters & (data.sides == 0)):
        text.warn(
            f"{values.column.place()}: the {values.column} is read as a supply where edges only leave, and as a demand where they only enter"
        )
    return {"supply": _only(values, sides >= 0), "demand": _only(values, sides < 0)}


def _capacity_as_supply(data: NodeData, degrees: Degrees, has_supply: bool) -> Values:
    values = data.values["capacity"]
    column, matters = values.column, values.given & (values.numbers != 0)
    entered = np.flatnonzero(matters & degrees.enters & np.isfinite(values.numbers))
    if has_supply or len(entered):
        k = int(entered[0]) if len(entered) else int(matters.argmax())
        raise InputError(
            f"{data.place(k)}: the {column} gives {data.ids[k]!r} a capacity. That of a store needs a horizon, and "
            f"a limit on what passes a node needs an edge from it to a second node. Say {flag('supply', column.address)} "
            f"if it is the supply, or {flag('storage')} to leave it out"
        )
    return _only(values, ~degrees.enters)


def with_sides(data: NodeData, degrees: Degrees, has_supply: bool) -> NodeData:
    """The same, with all its amounts under "supply" and "demand". `has_supply`: some list gives these nodes one."""
    values = {
        key: found for key, found in data.values.items() if key not in ("balance", "amount", "capacity")
    }
    if "capacity" in data.values and np.any(np.nan_to_num(data.values["capacity"].numbers)):
        values["supply"] = _capacity_as_supply(data, degrees, has_supply)
    for key, found in data.amounts.items():
        has_signs = bool(np.any(found.numbers < 0))
        if key == "capacity" or (data.fits.get(key) == Fit.CHOSEN and data.sides is None):
            continue
        if not has_signs and (
            data.sides is not None or key == "amount" or (key == "balance" and data.fits[key] > Fit.USUAL)
        ):
            values.pop(key, None)
            values |= _unsigned(data, found, degrees)
        elif key in ("balance", "amount"):
            values[_signed(found, degrees, key == "balance", data.fits.get(key) == Fit.USUAL)] = found
    return replace(data, values=values)
