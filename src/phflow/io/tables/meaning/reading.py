"""What the readers of all blocks share: assigning keys to columns, and reading their values."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from phflow._common import Array, brief, first_where, number_text
from phflow.errors import InputError
from phflow.io.tables.blocks import Block
from phflow.io.tables.cells.numbers import DASHES, UNLIMITED, Numbers, holds_numbers, is_percentage
from phflow.io.tables.cells.sheet import Column, Uncalculated, id_of
from phflow.io.tables.cells.units import Unit, duration_in, unit_of
from phflow.io.tables.choices import Choices, flag
from phflow.io.tables.headings import Fit, Vocabulary, best_key
from phflow.io.tables.ledger import Ledger
from phflow.io.tables.meaning.series import Timetable
from phflow.tolerances import DEFAULT_TOLERANCE

_EITHER_SIDE = ("balance", "amount")
AMOUNT_KEYS = ("supply", "demand", *_EITHER_SIDE)
_TIMED = (*AMOUNT_KEYS, "cost", "lower", "capacity")  # of an edge, a node or an input
_FLAGS = ("integer", "two_way", "reservoir", "cyclic", "input", "through")
_YES, _NO = {"yes", "y", "true", "1", "x"}, {"no", "n", "false", "0"}
_INFINITIES = {"capacity": math.inf, "storage": math.inf, "throughput": math.inf, "lower": -math.inf}
_EMPTY = object()


@dataclass(frozen=True, eq=False)
class Values:
    """One key's values: numbers, and by row whatever else a cell stands for, such as a series."""

    numbers: Array  # NaN in all other rows
    others: dict[int, Any]
    column: Column  # where they stand; of a matrix, the first
    unit: Unit = field(default_factory=Unit)

    @property
    def given(self) -> Array:
        given = ~np.isnan(self.numbers)
        given[list(self.others)] = True
        return given

    def __getitem__(self, rows: Array) -> Values:
        """Return the values of some rows. Row -1 gives an empty cell."""
        places = np.flatnonzero(np.isin(rows, list(self.others))).tolist()
        others = {k: self.others[rows[k]] for k in places}
        return replace(self, numbers=np.append(self.numbers, np.nan)[rows], others=others)

    def at(self, k: int) -> Any:
        """Return the value in row k, or None for an empty cell."""
        return self.others.get(k, None if math.isnan(self.numbers[k]) else float(self.numbers[k]))

    def figures(self, key: str) -> str:
        """Return a summary for `phflow inspect`: the total of amounts, or the range of other values."""
        numbers = self.numbers[np.isfinite(self.numbers)]
        series = f"{len(self.others)} not plain numbers" if self.others else ""
        if not len(numbers):
            return series or "empty"
        least, most = (number_text(x, 6) for x in (numbers.min(), numbers.max()))
        shown = least if least == most else f"{least} to {most}"
        if key in AMOUNT_KEYS:
            sums = [side.sum() for side in (numbers[numbers > 0], numbers[numbers < 0]) if len(side)]
            shown = "total " + (" and ".join(map(number_text, sums)) or "0")
        return ", ".join(filter(None, [shown, series]))


def require_aligned(block: Block) -> None:
    """Check that the rows of a text file are as wide as the header; otherwise cells may have shifted."""
    first, sheet = block.columns[0], block.sheet
    if sheet.widths is None or first.top is None:
        return
    wanted, widths = sheet.widths[first.top], sheet.widths[first.rows]
    advice = f"cells under a header of {wanted}; a cell that holds {sheet.delimiter!r} needs quotes"
    for column in block.columns:
        if column.index >= wanted and (k := first_where(column.filled)) is not None:
            raise first.place(k).error(f"{widths[k]} {advice}")
    if np.any(widths == wanted) and (k := first_where(widths > wanted)) is not None:
        first.place(k).warn(f"{widths[k]} {advice}")
    headed = max(column.index for column in block.columns if column.heading is not None)
    if (k := first_where(widths <= headed)) is not None:
        first.place(k).warn("the row ends early; its missing cells count as empty")


def given_twice(key: str, column: Column, other: Column) -> InputError:
    return column.place().error(
        f"the columns {column.address!r} and {other.address!r} both give {key!r}; choose one, as in "
        f"{flag(key, column.address)}"
    )


def without_key(columns: Iterable[Column], keyed: dict[str, tuple[Fit, Column]]) -> list[Column]:
    used = {column for _, column in keyed.values()}
    return [column for column in columns if column not in used]


@dataclass
class Reading:
    """The user's options, and the state that the readers of all blocks share."""

    choices: Choices = field(default_factory=lambda: Choices({}))
    ledger: Ledger = field(default_factory=Ledger)
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    timezone: str | None = None
    time_unit: str | None = None
    horizon: float | None = None
    has_commodities: bool = False  # or trips; then no node needs a supply

    def __post_init__(self) -> None:
        self.numbers, self.timetable = Numbers(self.decimal), Timetable([])

    @property
    def over_time(self) -> bool:
        return bool(self.timetable.tables) or self.horizon is not None

    def holds_values(self, column: Column) -> bool:
        cells = column.sample()
        return holds_numbers(column) or any(self.timetable.has(cell) or duration_in(cell) for cell in cells)

    def _key_of(self, column: Column, vocabulary: Vocabulary) -> tuple[Fit, str] | None:
        if chosen := self.choices.key_of(column, vocabulary):
            return Fit.CHOSEN, chosen
        found = best_key(column.heading, vocabulary)
        key = found[1] if found else ""
        if key == "cost" and unit_of(column.heading, column.unit).per_distance:
            return None  # it would have to be multiplied by the distance
        is_of_node = key == "capacity" and "storage" in vocabulary
        return None if self.choices.denies("storage" if is_of_node else key) else found

    def assign_keys(self, columns: Iterable[Column], vocabulary: Vocabulary) -> dict[str, tuple[Fit, Column]]:
        """Return the column that fits each key best. Two that fit equally well are an error."""
        candidates: dict[str, list[tuple[Fit, Column]]] = defaultdict(list)
        unnamed = []
        for column in columns:
            if (named := self._key_of(column, vocabulary)) is None:
                unnamed.append(column)
                continue
            fit, key = named
            if fit <= Fit.USUAL or key == "id" or self.holds_values(column) or _holds_objects(column):
                candidates[key].append((fit, column))
        found = {}
        for key, fitting in candidates.items():
            (fit, column), *rest = sorted(fitting, key=lambda pair: pair[0])
            if fit == Fit.HINT and key != "id" and (rest or any(map(self.holds_values, unnamed))):
                continue
            if rest and rest[0][0] == fit:
                raise given_twice("supply" if key in _EITHER_SIDE else key, column, rest[0][1])
            if fit == Fit.CHOSEN:
                self.choices.use(key)
            found[key] = fit, column
        return found

    def values(self, column: Column, key: str, infinity: float | None = None) -> Values:
        kind = key.removeprefix("input_").removeprefix("supply_")
        name = "supply" if key in _EITHER_SIDE else key

        def otherwise(cell: Any) -> Any:
            if column.sheet.is_frame and _is_object(cell):
                return cell  # a series, a function or a mapping: the network checks it
            if key in _FLAGS:
                word = str(id_of(cell, is_frame=False)).lower()
                if word not in _YES | _NO:
                    raise InputError(f"{key} must be yes or no, not {brief(word)}")
                return float(word in _YES)
            if key == "transit":
                return duration_in(cell)
            if key == "position":
                return cell
            if kind in _TIMED and (curve := self.timetable.curve(cell)):
                return curve
            if kind in _TIMED and str(cell).lower().lstrip("+-") not in UNLIMITED:
                self.timetable.require_number(name, cell)
            return _EMPTY if key != "cost" and isinstance(cell, str) and cell in DASHES else None

        infinity = _INFINITIES.get(kind, infinity)
        numbers, others = self.numbers.read(column, name, infinity, otherwise)
        if key in _FLAGS and (k := first_where(~np.isin(numbers, (0, 1)) & ~np.isnan(numbers))) is not None:
            raise column.place(k).error(f"{key} must be yes or no, not {numbers[k]:g}")
        unit = unit_of(column.heading, column.unit)
        if unit.percent:
            numbers = _from_percent(column, key, numbers)
        return Values(numbers, {k: x for k, x in others.items() if x is not _EMPTY}, column, unit)

    def read_column(self, block: Block, key: str, fit: Fit, column: Column, of_nodes: bool = False) -> Values:
        """Read a column as `key` and record that in the ledger. Warn if the heading is a weak match."""
        values = self.values(column, key)
        if fit >= Fit.LOOSE and key not in _EITHER_SIDE:
            column.place().warn(
                f"the {column} is read as the {key}; {flag(key, column.address)} confirms it, and "
                f"{flag(key)} leaves it out"
            )
        key = "supply" if of_nodes and key == "capacity" else key
        shown = "supply and demand" if key in _EITHER_SIDE else key
        self.ledger.used(block, column, shown, values.unit, values.figures(key))
        return values

    def compare_total(self, total: Column, values: Values) -> None:
        """Warn if a stated total is not its column's sum, which suggests a lost row or a misreading."""
        if total.filled[0] and holds_numbers(total) and not isinstance(total.cells[0], Uncalculated):
            numbers = values.numbers[np.isfinite(values.numbers)]
            (stated,), _ = self.numbers.read(total, "the total")
            sums = numbers.sum(), numbers[numbers > 0].sum()
            if not any(math.isclose(stated, x, rel_tol=DEFAULT_TOLERANCE, abs_tol=0.5) for x in sums):
                total.place(0).warn(
                    f"the total is {number_text(stated)}, but the {values.column} adds up to "
                    f"{number_text(numbers.sum())}"
                )


def _is_object(cell: Any) -> bool:
    return callable(cell) or (isinstance(cell, Iterable) and not isinstance(cell, str | bytes))


def _holds_objects(column: Column) -> bool:
    return column.sheet.is_frame and any(map(_is_object, column.sample()))


def _from_percent(column: Column, key: str, numbers: Array) -> Array:
    """Divide a column in percent by 100, except for cells whose own percent sign has done so already."""
    bare = ~np.fromiter(map(is_percentage, column.cells), bool, len(column)) & ~np.isnan(numbers)
    if key == "gain" and bare.any() and numbers[bare].max() <= 1:
        column.place().warn(f"the {column} has no number above 1, so they are read as shares, not as percent")
        return numbers
    return np.where(bare, numbers / 100, numbers)
