"""The graph that the blocks describe: its numbered nodes, and which of them edges leave and enter."""

from __future__ import annotations

from unicodedata import normalize

import numpy as np

from phflow._common import Array, Id
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.node_lists import NodeData


class Skeleton:
    """The nodes and edges of all blocks. Listed nodes come first, then those that only the edges name."""

    def __init__(self, found: list[Routes], lists: list[NodeData]) -> None:
        self.found, self.lists = found, lists
        self.ids: list[Id] = []
        self._rows: dict[Id, int] = {}
        self.rows = [self._rows_of(data.ids) for data in lists]
        self.listed = len(self.ids)
        self.ends: list[tuple[Array, Array]] = []
        for routes in found:
            rows = self._rows_of(routes.names)
            self.ends.append((rows[routes.tail], rows[routes.head]))
        self.leaves, self.enters = np.zeros((2, len(self.ids)), bool)
        for routes, (tail, head) in zip(found, self.ends, strict=True):
            forward = tail != head
            backward = forward & (routes.values["lower"].numbers < 0 if "lower" in routes.values else False)
            self.leaves[tail[forward]] = self.enters[head[forward]] = True
            self.leaves[head[backward]] = self.enters[tail[backward]] = True

    def _rows_of(self, names: list[Id]) -> Array:
        """Return the numbers of these nodes, adding new ones. Unicode forms of one name are one node."""
        rows = []
        for name in names:
            key = normalize("NFC", name) if isinstance(name, str) and not name.isascii() else name
            rows.append(self._rows.setdefault(key, len(self.ids)))
            if rows[-1] == len(self.ids):
                self.ids.append(name)
        return np.array(rows, int)

    @property
    def sides(self) -> Array:
        """1 where flow can only leave, -1 where it can only enter, else 0."""
        return self.leaves.astype(int) - self.enters

    def first_edge_at(self, node: int) -> tuple[Routes, int]:
        touching = (
            (routes, (t == node) | (h == node)) for routes, (t, h) in zip(self.found, self.ends, strict=True)
        )
        return next((routes, int(rows.argmax())) for routes, rows in touching if rows.any())

    def place_of(self, node: int) -> str:
        for data, rows in zip(self.lists, self.rows, strict=True):
            if node in rows:
                return data.place(int((rows == node).argmax()))
        routes, k = self.first_edge_at(node)
        return routes.place(k)
