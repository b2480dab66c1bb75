"""Names for the objects of libraries that have no types, and pandas without the wait for its import."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

# Pyomo
Block: TypeAlias = Any  # a ConcreteModel, or one Block of it
Component: TypeAlias = Any  # a Var, Param, Set or Constraint, with all its entries
Variable: TypeAlias = Any  # one entry of a Var
Constraint: TypeAlias = Any  # one entry of a Constraint
Expr: TypeAlias = Any  # an expression, a variable, a parameter or a plain number
# CasADi, SciPy, matplotlib and networkx
Symbolic: TypeAlias = Any
SparseMatrix: TypeAlias = Any
Axes: TypeAlias = Any
Graph: TypeAlias = Any


class _ImportedOnUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _ImportedOnUse("pandas")  # it takes longer to load than most networks take to solve
