"""Names for the objects of other libraries, and pandas without the wait for its import."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

# Pyomo, CasADi and SciPy have no types. These names say which of their objects is meant.
Block: TypeAlias = Any  # a ConcreteModel, or one Block of it
Component: TypeAlias = Any  # a Var, Param, Set or Constraint, with all its entries
Variable: TypeAlias = Any  # one entry of a Var
Constraint: TypeAlias = Any  # one entry of a Constraint
Expr: TypeAlias = Any  # a Pyomo expression, variable or parameter, or a plain number
Symbolic: TypeAlias = Any  # a CasADi expression
SparseMatrix: TypeAlias = Any


class _ImportedOnUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import matplotlib.axes
    import networkx
    import pandas as pd

    Axes: TypeAlias = matplotlib.axes.Axes
    DiGraph: TypeAlias = networkx.DiGraph
    MultiDiGraph: TypeAlias = networkx.MultiDiGraph
    FloatSeries: TypeAlias = pd.Series[float]
else:
    pd = _ImportedOnUse("pandas")  # it takes longer to load than most networks take to solve
    Axes = DiGraph = MultiDiGraph = FloatSeries = object
