"""Refuse a time grid whose program would not fit in memory, before any of it is built."""

from __future__ import annotations

import os

from phflow.errors import InputError
from phflow.network.data import NetworkData

# For a variable or an equation, in phflow and HiGHS together. A Pyomo model takes more.
_BYTES_PER_ENTRY = 600
_ASSUMED_MEMORY = 64 * 2**30  # where the system does not tell


def machine_memory() -> int:
    """Return the size of the physical memory in bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_MEMORY


def require_room_for(form: NetworkData, steps: int) -> None:
    """Raise an InputError if a program over time cannot be held with this many steps."""
    variables, equations = steps * (len(form.edges) + len(form.stocks)), steps * (len(form.nodes) - 1)
    needed, memory = (variables + equations) * _BYTES_PER_ENTRY, machine_memory()
    if needed > memory:
        raise InputError(
            f"with {steps:,} time steps the network has {variables:,} variables and {equations:,} equations, "
            f"which need about {needed / 2**30:,.0f} GB of memory; this machine has "
            f"{memory / 2**30:,.0f} GB. Use a longer step, or a rolling horizon (window=)"
        )
