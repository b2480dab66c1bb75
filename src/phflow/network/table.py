"""A growing table in columns, so that a million rows cost megabytes."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from phflow._common import Array


class Table:
    """A table that holds numbers in packed arrays, and series and functions in dicts by row.

    A column takes no memory until some row differs from its default.
    """

    def __init__(self, defaults: Mapping[str, float]) -> None:
        self.defaults = defaults
        self.size = 0
        self.numbers: dict[str, array[Any]] = {}
        self.objects: dict[str, dict[int, Any]] = {}
        self._snapshots: dict[str, Array] = {}  # read-only copies of the columns, kept until one is edited

    def __copy__(self) -> Table:
        twin = Table(self.defaults)
        twin.size, twin._snapshots = self.size, dict(self._snapshots)
        twin.numbers = {name: column[:] for name, column in self.numbers.items()}
        twin.objects = {name: dict(by_row) for name, by_row in self.objects.items()}
        return twin

    def _typecode(self, name: str) -> str:
        return "q" if isinstance(self.defaults[name], int) else "d"

    def _filled(self, name: str) -> array[Any]:
        """Return the column, padded with defaults up to the present size."""
        column = self.numbers.get(name)
        if column is None:
            column = self.numbers[name] = array(self._typecode(name))
        if len(column) < self.size:
            column.extend(array(column.typecode, [self.defaults[name]]) * (self.size - len(column)))
        return column

    def append(self, row: Mapping[str, Any]) -> None:
        for name, value in row.items():
            if not isinstance(value, float | int):
                self.objects.setdefault(name, {})[self.size] = value
            elif value != self.defaults[name]:
                self._filled(name).append(value)
        self.size += 1

    def extend(
        self, count: int, numbers: Mapping[str, Array], objects: Mapping[str, dict[int, Any]] | None = None
    ) -> None:
        for name, values in numbers.items():
            self._filled(name).frombytes(np.asarray(values, dtype=self._typecode(name)).tobytes())
        for name, by_row in (objects or {}).items():
            self.objects.setdefault(name, {}).update({self.size + k: item for k, item in by_row.items()})
        self.size += count

    def replace(self, k: int, row: Mapping[str, Any]) -> None:
        for by_row in self.objects.values():
            by_row.pop(k, None)
        numbers = {name: self.defaults[name] for name in self.numbers}
        for name, value in row.items():
            if not isinstance(value, float | int):
                self.objects.setdefault(name, {})[k] = value
            elif name in numbers or value != self.defaults[name]:
                numbers[name] = value
        for name, value in numbers.items():
            if self._filled(name)[k] != value:
                self.numbers[name][k] = value
                self._snapshots.pop(name, None)

    def without(self, rows: Array, **changed: Array) -> Table:
        """Return a table without these rows, and with the `changed` columns in place of its own."""
        kept = np.ones(self.size, dtype=bool)
        kept[rows] = False
        place, shorter = np.cumsum(kept) - 1, Table(self.defaults)
        numbers = {name: self.column(name) for name in list(self.numbers)} | changed
        shorter.extend(
            int(kept.sum()),
            {name: column[kept] for name, column in numbers.items()},
            {name: {int(place[k]): x for k, x in by.items() if kept[k]} for name, by in self.objects.items()},
        )
        return shorter

    def with_columns(self, **changed: Array) -> Table:
        return self.without(np.arange(0), **changed)

    def column(self, name: str) -> Array:
        """Return a read-only copy of a column."""
        if name not in self.numbers:
            return np.broadcast_to(self.defaults[name], self.size)
        if name not in self._snapshots or len(self._snapshots[name]) != self.size:
            self._snapshots[name] = np.array(self._filled(name))
            self._snapshots[name].flags.writeable = False
        return self._snapshots[name]

    def columns(self) -> dict[str, Array]:
        return {name: self.column(name) for name in self.defaults}

    def rows(self, chosen: Iterable[int] | None = None) -> Iterator[dict[str, Any]]:
        """Yield each row, without its default values."""
        stored = [(name, self._filled(name), self.defaults[name]) for name in list(self.numbers)]
        for k in range(self.size) if chosen is None else chosen:
            row = {name: x for name, column, default in stored if (x := column[k]) == x and x != default}
            yield row | {name: by_row[k] for name, by_row in self.objects.items() if k in by_row}
