"""The rows of a ramp, as constraints."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from phflow._libraries import Component, Expr
from phflow.formulations.sums import fast_sum, products
from phflow.network.columns import Coupling
from phflow.network.graph import grouped


def add_rows(constraint: Component, indices: Iterable[Any], rows: Coupling, values: Sequence[Expr]) -> None:
    entries = rows.matrix
    factors = grouped(entries.shape[0], entries.row, entries.value.tolist())
    terms = grouped(entries.shape[0], entries.row, (values[k] for k in entries.column.tolist()))
    sides = zip(rows.lower.tolist(), rows.upper.tolist(), strict=True)
    for k, (index, (lower, upper)) in enumerate(zip(indices, sides, strict=True)):
        body = fast_sum(products(factors[k], terms[k]))
        constraint[index] = body == lower if lower == upper else (lower, body, upper)
