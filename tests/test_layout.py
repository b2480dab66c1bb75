"""The order of the house, as docs/contributing.md describes it."""

import ast
import graphlib
import re

from conftest import ROOT

from phflow import tolerances
from phflow.methods.table import FEATURES, METHODS

PACKAGE = ROOT / "src" / "phflow"
# Each imports only from itself and from those before it.
LAYERS = [
    *("errors", "tolerances", "_libraries", "_common", "matrices", "progress", "deadline"),
    *("network", "discretization", "io", "symbolic", "program", "features", "systems", "formulations"),
    *("solvers", "checks", "reductions", "problem", "results"),
    *("methods", "solving", "editing", "analysis", "display", "cli", "__main__"),
]
# The only modules of ours that a function may import, and the slow import that each stands for.
DEFERRED = {
    "cli.commands": "NumPy",
    "display.layout": "the code for pictures",
    "display.plots": "the code for pictures",
    "formulations.record": "Pyomo",
    "io.tables.plain": "the reader of tables",
    "io.tables.scenarios": "the reader of tables",
    "io.tables.sources": "the reader of tables",
    "methods.adjoint.pipe_shortage": "SciPy",
    "methods.adjoint.projection_model": "Pyomo",
    "checks.commodities": "SciPy",
    "checks.trajectory": "SciPy's integrators",
    "results.commodities": "SciPy",
    "methods.paths.diagnosis": "SciPy",
    "methods.lp.commodities": "SciPy",
    "methods.adjoint.commodities": "highspy",
    "methods.adjoint.system": "CasADi",
    "methods.shared.grids": "the time schemes",
    "solving.model": "Pyomo",
    "solving.model_results": "Pyomo",
    "solving.over_time": "the refinement of time grids",
    "solving.rolling": "the refinement of time grids",
    "solving.system": "SciPy's integrators",
    "methods.lp.model": "Pyomo",
    "solvers.external": "pyomo.environ",
    "solvers.highs": "highspy",
    "solvers.ipopt": "CasADi",
    "solvers.restart": "SciPy",
    "symbolic.elementwise": "CasADi",
}
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"  # the face, which loads its names on first use
}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in FILES.items()}


def own_imports(tree):
    """All of them: also inside functions, and those for type checkers."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if name.startswith("phflow."):
                    name = name.removeprefix("phflow.")
                    yield name if name in FILES else name.rpartition(".")[0]


IMPORTS = {module: set(own_imports(tree)) for module, tree in TREES.items()}


def test_imports_follow_the_order_of_the_layers():
    def layer(module):
        return LAYERS.index(module.split(".")[0])

    pairs = [(user, used) for user, imported in IMPORTS.items() for used in imported]
    assert len(pairs) > 500
    assert [(user, used) for user, used in pairs if layer(used) > layer(user)] == []


def test_there_is_no_import_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)


def test_only_the_conveniences_reach_up_through_the_face():
    reaching = {module for module, path in FILES.items() if "\nimport phflow\n" in path.read_text("utf-8")}
    below_the_top = {module for module in reaching if not module.startswith("cli")}
    assert below_the_top == {"network.network", "results.result", "results.comparison", "results.writing"}


def test_functions_import_only_what_is_slow_to_load():
    functions = [
        node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)
    ]
    assert {module for function in functions for module in own_imports(function)} == set(DEFERRED)


def test_no_method_imports_another():
    for user, imported in IMPORTS.items():
        for name in METHODS:
            if re.match(rf"methods\.({'|'.join(METHODS.keys() - {name})}|shared|paths)\b", user):
                assert not any(used.startswith(f"methods.{name}") for used in imported), user


def test_nothing_tests_a_methods_name():
    for module, tree in TREES.items():
        for test in (node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.MatchValue)):
            words = {node.value for node in ast.walk(test) if isinstance(node, ast.Constant)}
            assert not words & METHODS.keys(), f"{module}, line {test.lineno}"


def test_each_method_of_the_table_is_one_function_of_its_own_module():
    for method in METHODS.values():
        assert method.represents <= set(FEATURES)
        assert method.module.solve.__module__ == f"phflow.methods.{method.name}"


def test_every_threshold_has_a_name_and_the_shared_ones_are_used():
    for module, tree in TREES.items():
        named = {id(node) for line in tree.body if isinstance(line, ast.Assign) for node in ast.walk(line)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and type(node.value) is float and id(node) not in named:
                assert not node.value or 0.001 <= node.value < 10_000, f"{module}, line {node.lineno}"
    used = {
        node.id
        for module in TREES.keys() - {"tolerances"}
        for node in ast.walk(TREES[module])
        if isinstance(node, ast.Name)
    }
    assert {name for name in vars(tolerances) if name.isupper()} <= used


def test_pyomos_private_attributes_stay_in_one_module():
    private = {"_data", "_index", "_value", "_lb", "_ub", "_domain", "_validate", "_rule", "_args_"}
    users = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in private
    }
    assert users == {"symbolic.pyomo_shortcuts"}
