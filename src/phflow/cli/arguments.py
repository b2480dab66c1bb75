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


def _flag(metavar: str | None, help: str, **settings: Any) -> dict[str, Any]:
    """Return the keywords of argparse's `add_argument` for one flag."""
    return {"metavar": metavar, "help": help, **settings}


_ONE_AT_A_TIME = {"columns": "column", "sheets": "sheet"}  # the flag is given once for each
# The flags that go to `read`, by the names of its arguments.
READING = {
    "nodes": _flag("FILE", "nodes, supplies or demands; TNTP coordinates", action="append"),
    "series": _flag("FILE", "a table of series over time", action="append"),
    "columns": _flag(
        "KEY=HEADING",
        'what a heading or a title means, as in cost="EUR per pallet"; cost= says that there is none',
        action=_Columns,
    ),
    "sheets": _flag("NAME", "read only these sheets, or files of a folder", action="append"),
    "horizon": _flag("T", "set or replace the horizon", type=float),
    "keep_surplus": {"action": "store_true", "help": "supply that nobody demands may stay where it is"},
    "decimal": _flag("MARK", "the decimal mark of a table: . or ,", choices=(".", ",")),
    "dates": _flag(None, "the order in dates such as 01/02/2026", choices=("dmy", "mdy")),
    "timezone": _flag("NAME", "of dates without one, such as Europe/Berlin"),
    "time_unit": _flag(None, "of the horizon and of rates in a table", choices=("s", "min", "h", "d")),
    "encoding": _flag("NAME", "of text that is not UTF-8, UTF-16 or Windows-1252"),
    "destination": _flag("ZONE", "TNTP: route only the trips to this zone", type=int),
    "trips": _flag("FILE", "a list, a matrix or a TNTP file of trips (default: NAME_trips.tntp)"),
    "objective": _flag(
        None, "TNTP: user equilibrium (default) or system optimum", choices=("equilibrium", "system")
    ),
    "toll_weight": _flag("X", "TNTP: travel time per unit of toll", type=float),
    "distance_weight": _flag("X", "TNTP: travel time per unit of length", type=float),
}
OF_A_MATRIX = ("sheets", "decimal", "encoding")  # those that apply to a plain matrix of costs

# The flags that go to `solve`, likewise. `quickest` takes only the first two.
_ACCURACY = {
    "tolerance": _flag("X", f"relative, on the objective (default: {DEFAULT_TOLERANCE:g})", type=float),
    "time_limit": _flag("SECONDS", "then return the best feasible flow", type=float),
}
SOLVING = _ACCURACY | {
    "engine": _flag(
        None, "default: pyomo for small problems and Pyomo's solvers, otherwise arrays", choices=ENGINES
    ),
    "solver": _flag("NAME", "highs, lemon, casadi, cyipopt, ipopt, or any Pyomo solver"),
    "solver_options": _flag("NAME=X,...", "that solver's own options", type=_settings),
    "tee": _flag(None, "show the solver's log", action="store_const", const=True),
    "unmet": _flag("COST", "demand may go unmet at this cost a unit", type=float),
    "max_iterations": _flag("N", "of the method's own loop", type=int),
    "start": _flag("X,Y,...", "adjoint, simplex: a feasible flow, in the edges' order", type=_numbers),
    "rule": _flag(None, "adjoint: plain is the paper's rule", choices=("curvature", "plain")),
    "segments": _flag("N", "lp: parallel edges per congested edge", type=int),
    "scheme": _flag("NAME", "backward, midpoint, radau2, radau3, legendre2 or legendre3"),
    "elements": _flag("N", "a fixed number of time steps", type=int),
    "step": _flag("T", "a fixed length of the time steps", type=float),
    "window": _flag("T", "a rolling horizon, in windows of this length", type=float),
    "overlap": _flag("T", "the time that each window shares with the next", type=float),
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="phflow",
        description="Minimum cost network flow, as a linear program or as port-Hamiltonian optimal control.",
        epilog="Try: phflow compare example:paper",
    )
    parser.add_argument("--version", action="version", version=f"phflow {phflow.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, solving: dict[str, Any]) -> argparse.ArgumentParser:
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
