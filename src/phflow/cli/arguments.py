"""The commands and their flags."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterable
from typing import Any

import phflow
from phflow.methods.table import ADJOINT, ALSO_ON_THE_PAGE, COMPARED, ENGINES, LP, METHODS
from phflow.tolerances import DEFAULT_TOLERANCE


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas between them, not {text!r}") from None


def _settings(text: str) -> dict[str, Any]:
    """Parse NAME=VALUE pairs. A value that is valid JSON, such as a number or true, is converted."""
    found: dict[str, Any] = {}
    for name, sign, value in (word.strip().partition("=") for word in text.split(",")):
        if not sign:
            raise argparse.ArgumentTypeError(f"expected NAME=VALUE with commas between them, not {text!r}")
        try:
            found[name] = json.loads(value)
        except ValueError:
            found[name] = value
    return found


class _Columns(argparse.Action):
    """Gathers each KEY=HEADING into one mapping."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, text: Any, option: Any = None) -> None:
        key, sign, heading = text.partition("=")
        if not sign:
            raise argparse.ArgumentError(self, f"expected KEY=HEADING, such as cost=km, not {text!r}")
        namespace.columns = (namespace.columns or {}) | {key.strip(): heading or None}


_ONE_AT_A_TIME = {"columns": "column", "sheets": "sheet"}  # the flag is given once for each
READING: dict[str, dict[str, Any]] = {
    "nodes": {"action": "append", "metavar": "FILE", "help": "nodes, supplies or demands; TNTP coordinates"},
    "series": {"action": "append", "metavar": "FILE", "help": "a table of series over time"},
    "columns": {
        "action": _Columns,
        "metavar": "KEY=HEADING",
        "help": 'what a heading or a title means, as in cost="EUR per pallet"; cost= says that there is none',
    },
    "sheets": {"action": "append", "metavar": "NAME", "help": "read only these sheets, or files of a folder"},
    "horizon": {"type": float, "metavar": "T", "help": "set or replace the horizon"},
    "keep_surplus": {"action": "store_true", "help": "supply that nobody demands may stay where it is"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark of a table: . or ,"},
    "dates": {"choices": ("dmy", "mdy"), "help": "the order in dates such as 01/02/2026"},
    "timezone": {"metavar": "NAME", "help": "of dates without one, such as Europe/Berlin"},
    "time_unit": {"choices": ("s", "min", "h", "d"), "help": "of the horizon and of rates in a table"},
    "encoding": {"metavar": "NAME", "help": "of text that is not UTF-8, UTF-16 or Windows-1252"},
    "destination": {"type": int, "metavar": "ZONE", "help": "TNTP: route only the trips to this zone"},
    "trips": {
        "metavar": "FILE",
        "help": "a list, a matrix or a TNTP file of trips (default: NAME_trips.tntp)",
    },
    "objective": {
        "choices": ("equilibrium", "system"),
        "help": "TNTP: user equilibrium (default) or system optimum",
    },
    "toll_weight": {"type": float, "metavar": "X", "help": "TNTP: travel time per unit of toll"},
    "distance_weight": {"type": float, "metavar": "X", "help": "TNTP: travel time per unit of length"},
}
OF_A_MATRIX = ("sheets", "decimal", "encoding")


_ACCURACY: dict[str, dict[str, Any]] = {
    "tolerance": {
        "type": float,
        "metavar": "X",
        "help": f"relative, on the objective (default: {DEFAULT_TOLERANCE:g})",
    },
    "time_limit": {"type": float, "metavar": "SECONDS", "help": "then return the best feasible flow"},
}


SOLVING: dict[str, dict[str, Any]] = _ACCURACY | {
    "engine": {
        "choices": ENGINES,
        "help": "default: pyomo for small problems and Pyomo's solvers, otherwise arrays",
    },
    "solver": {"metavar": "NAME", "help": "highs, lemon, casadi, cyipopt, ipopt, or any Pyomo solver"},
    "solver_options": {"type": _settings, "metavar": "NAME=X,...", "help": "that solver's own options"},
    "tee": {"action": "store_const", "const": True, "help": "show the solver's log"},
    "unmet": {"type": float, "metavar": "COST", "help": "demand may go unmet at this cost a unit"},
    "max_iterations": {"type": int, "metavar": "N", "help": "of the method's own loop"},
    "start": {
        "type": _numbers,
        "metavar": "X,Y,...",
        "help": "adjoint, simplex: a feasible flow, in the edges' order",
    },
    "rule": {"choices": ("curvature", "plain"), "help": "adjoint: plain is the paper's rule"},
    "segments": {"type": int, "metavar": "N", "help": "lp: parallel edges per congested edge"},
    "scheme": {"metavar": "NAME", "help": "backward, midpoint, radau2, radau3, legendre2 or legendre3"},
    "elements": {"type": int, "metavar": "N", "help": "a fixed number of time steps"},
    "step": {"type": float, "metavar": "T", "help": "a fixed length of the time steps"},
    "window": {"type": float, "metavar": "T", "help": "a rolling horizon, in windows of this length"},
    "overlap": {"type": float, "metavar": "T", "help": "the time that each window shares with the next"},
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="phflow",
        description="Minimum cost network flow, as a linear program or as port-Hamiltonian optimal control.",
        epilog="Try: phflow compare example:paper",
    )
    parser.add_argument("--version", action="version", version=f"phflow {phflow.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, solving: dict[str, dict[str, Any]]) -> argparse.ArgumentParser:
        reading = {option: READING[option] for option in OF_A_MATRIX} if name == "assignment" else READING
        sub = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        sub.add_argument(
            "file", metavar="FILE", help="JSON, DIMACS, TNTP, CSV, xlsx, a folder, or example:NAME"
        )
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        for title, options in (("solving", solving), ("reading", reading)):
            group = sub.add_argument_group(title)
            for option, settings in options.items():
                flag = _ONE_AT_A_TIME.get(option, option).replace("_", "-")
                group.add_argument(f"--{flag}", dest=option, **settings)
        return sub

    solve = command("solve", "find the cheapest flow", SOLVING)
    solve.add_argument("--export", metavar="FILE", help="also write the model as .lp, .mps or .nl")
    compare = command("compare", "solve by several methods, side by side", SOLVING)
    compare.add_argument(
        "--methods",
        metavar="A,B",
        help=f"default: {','.join(COMPARED)}; with --html also {','.join(ALSO_ON_THE_PAGE)}",
    )
    compare.add_argument("--html", metavar="FILE", help="write a self-contained page with a slider")
    quickest = command("quickest", "find the least feasible horizon", _ACCURACY)
    questions = {
        name: command(name, purpose, SOLVING)
        for name, purpose in (
            ("maximum-flow", "find the most that can flow between two nodes, and the minimum cut"),
            ("shortest-path", "find the cheapest path between two nodes"),
            ("transportation", "ship from suppliers to customers; surplus stays"),
            ("assignment", "pair the rows of a matrix of costs with its columns"),
        )
    }
    for name, last in (("maximum-flow", "SINK"), ("shortest-path", "TARGET")):
        questions[name].add_argument("source", metavar="SOURCE", help="a node")
        questions[name].add_argument("last", metavar=last, help="a node")
    for name in ("transportation", "assignment"):
        questions[name].add_argument("--maximize", action="store_true", help="the table holds profits")
    sweep = command("sweep", "solve each of the scenarios in a table", SOLVING)
    sweep.add_argument(
        "scenarios", metavar="SCENARIOS", help="CSV or xlsx: scenario, edge or node, and new values"
    )
    sweep.add_argument("--output", metavar="FILE", help="write the table as .json, .csv or .xlsx")
    sweep.add_argument("--workers", type=int, metavar="N", help="solve in this many processes")
    anarchy = command("anarchy", "set the user equilibrium beside the system optimum", SOLVING)
    anarchy.add_argument(
        "--output", metavar="FILE", help="write flows, times and tolls as .json, .csv or .xlsx"
    )
    usual = f"default: {LP.name}; for congested commodities, {ADJOINT.name}"
    for sub in (solve, sweep, anarchy, *questions.values()):
        sub.add_argument("--method", choices=list(METHODS), help=usual)
    for sub in (solve, *questions.values()):
        sub.add_argument("--paths", action="store_true", help="also give the flow as paths and cycles")
        sub.add_argument(
            "--sensitivity", action="store_true", help="also give each cost's range and each capacity's value"
        )
    for sub in (solve, quickest, *questions.values()):
        sub.add_argument(
            "--output", metavar="FILE", help="write the result as .json, .csv, .xlsx, .sol or .tntp"
        )
        sub.add_argument("--plot", metavar="FILE", help="draw the result as .png, .svg or .pdf")
    for sub in (solve, quickest):
        sub.add_argument(
            "--resample",
            metavar="STEP",
            help="write and draw means over this step, or by a frequency such as D",
        )
    command("inspect", "show how a file is understood, without solving it", {})
    purpose = "write a workbook to fill in"
    template = commands.add_parser("template", help=purpose, description=f"{purpose.capitalize()}.")
    template.add_argument(
        "file", metavar="FILE", nargs="?", default="network.xlsx", help="default: network.xlsx"
    )
    template.set_defaults(json=False)
    return parser


def given_options(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named options that the user has given."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
