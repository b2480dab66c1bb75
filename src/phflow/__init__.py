"""Minimum cost network flow in Pyomo, as a linear program or as port-Hamiltonian optimal control.

The names in `__all__` are the public surface. Every submodule is private.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from phflow.errors import (
    InfeasibleError,
    InputError,
    InputWarning,
    LimitWarning,
    PhflowError,
    SolverError,
    UnboundedError,
)

if TYPE_CHECKING:
    from phflow.analysis.anarchy import price_of_anarchy
    from phflow.analysis.compare import compare
    from phflow.analysis.matrices import assignment, transportation
    from phflow.analysis.quickest import quickest
    from phflow.analysis.routes import maximum_flow, shortest_path
    from phflow.analysis.sensitivity import sensitivity as _sensitivity  # noqa: F401
    from phflow.analysis.sweep import sweep
    from phflow.analysis.time_expanded import time_expanded
    from phflow.display.markup import notebook_view as _notebook_view  # noqa: F401
    from phflow.display.page import write_page as _write_page  # noqa: F401
    from phflow.display.plots import plot
    from phflow.editing.build import build, export
    from phflow.editing.result_of import result_of
    from phflow.io.files import example, read, write
    from phflow.io.graphs import from_graph as _from_graph  # noqa: F401
    from phflow.io.graphs import to_graph as _to_graph  # noqa: F401
    from phflow.io.tables.from_frames import from_tables as _from_tables  # noqa: F401
    from phflow.io.tables.from_frames import trips_from as _trips_from  # noqa: F401
    from phflow.network.listing import store_frame as _store_frame  # noqa: F401
    from phflow.network.listing import trip_frame as _trip_frame  # noqa: F401
    from phflow.network.network import Network, from_frames, from_networkx, to_networkx
    from phflow.network.records import ControlData, EdgeData, NodeData, ReservoirData
    from phflow.results.comparison import Anarchy, Comparison, Sweep
    from phflow.results.result import Result
    from phflow.results.writing import write_result as _write_result  # noqa: F401
    from phflow.solving.driver import solve
    from phflow.systems.control import ControlProblem
    from phflow.systems.interconnection import interconnect
    from phflow.systems.simulation import Trajectory, simulate
    from phflow.systems.system import System

__version__ = "0.1.0"

__all__ = [
    "Anarchy",
    "Comparison",
    "ControlData",
    "ControlProblem",
    "EdgeData",
    "InfeasibleError",
    "InputError",
    "InputWarning",
    "LimitWarning",
    "Network",
    "NodeData",
    "PhflowError",
    "ReservoirData",
    "Result",
    "SolverError",
    "Sweep",
    "System",
    "Trajectory",
    "UnboundedError",
    "assignment",
    "build",
    "compare",
    "example",
    "export",
    "from_frames",
    "from_networkx",
    "interconnect",
    "maximum_flow",
    "plot",
    "price_of_anarchy",
    "quickest",
    "read",
    "result_of",
    "shortest_path",
    "simulate",
    "solve",
    "sweep",
    "time_expanded",
    "to_networkx",
    "transportation",
    "write",
]

# Loaded on first use, so that `import phflow` does not wait for NumPy or Pyomo. The private names
# let a Network or a Result offer a table, a picture or a file without importing what those need.
_HOMES = {
    "display.markup": ("_notebook_view",),
    "display.page": ("_write_page",),
    "display.plots": ("plot",),
    "editing.build": ("build", "export"),
    "io.files": ("example", "read", "write"),
    "io.graphs": ("_from_graph", "_to_graph"),
    "io.tables.from_frames": ("_from_tables", "_trips_from"),
    "network.listing": ("_store_frame", "_trip_frame"),
    "results.writing": ("_write_result",),
    "analysis.anarchy": ("price_of_anarchy",),
    "analysis.compare": ("compare",),
    "solving.driver": ("solve",),
    "editing.result_of": ("result_of",),
    "analysis.quickest": ("quickest",),
    "analysis.matrices": ("assignment", "transportation"),
    "analysis.routes": ("maximum_flow", "shortest_path"),
    "analysis.sensitivity": ("_sensitivity",),
    "analysis.sweep": ("sweep",),
    "analysis.time_expanded": ("time_expanded",),
    "network.records": ("ControlData", "EdgeData", "NodeData", "ReservoirData"),
    "network.network": ("Network", "from_frames", "from_networkx", "to_networkx"),
    "results.comparison": ("Anarchy", "Comparison", "Sweep"),
    "results.result": ("Result",),
    "systems.control": ("ControlProblem",),
    "systems.interconnection": ("interconnect",),
    "systems.simulation": ("Trajectory", "simulate"),
    "systems.system": ("System",),
}


if not TYPE_CHECKING:  # a type checker would take it to allow any name

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"phflow.{module}"), name.removeprefix("_"))
                return globals()[name]
        raise AttributeError(f"module 'phflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
