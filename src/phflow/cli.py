"""The command line. Exit status: 0 optimal; 1 infeasible, unbounded, limit or failure; 2 bad input."""

from __future__ import annotations

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import phflow
from phflow._common import number_text, printable
from phflow.display.terminal import Progress, result_text
from phflow.errors import InfeasibleError, InputError, PhflowError, UnboundedError


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas between them, not {text!r}") from None


_READING: dict[str, dict[str, Any]] = {
    "nodes": {"metavar": "FILE", "help": "the node table for a CSV of edges; TNTP coordinates"},
    "series": {"metavar": "FILE", "help": "a table of series over time"},
    "horizon": {"type": float, "metavar": "T", "help": "set or replace the horizon"},
    "keep_surplus": {"action": "store_true", "help": "supply that nobody demands may stay where it is"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark of a table: . or ,"},
    "dates": {"choices": ("dmy", "mdy"), "help": "the order in dates such as 01/02/2026"},
    "encoding": {"metavar": "NAME", "help": "of text that is not UTF-8, UTF-16 or Windows-1252"},
    "destination": {"type": int, "metavar": "ZONE", "help": "TNTP: the zone whose trips are routed"},
    "trips": {"metavar": "FILE", "help": "TNTP: the trips (default: NAME_trips.tntp)"},
    "objective": {
        "choices": ("equilibrium", "system"),
        "help": "TNTP: user equilibrium (default) or system optimum",
    },
    "toll_weight": {"type": float, "metavar": "X", "help": "TNTP: travel time per unit of toll"},
    "distance_weight": {"type": float, "metavar": "X", "help": "TNTP: travel time per unit of length"},
}
_ACCURACY: dict[str, dict[str, Any]] = {
    "tolerance": {"type": float, "metavar": "X", "help": "relative, on the objective (default: 1e-6)"},
    "time_limit": {"type": float, "metavar": "SECONDS", "help": "then return the best feasible flow"},
}
_SOLVING: dict[str, dict[str, Any]] = _ACCURACY | {
    "engine": {
        "choices": ("pyomo", "arrays"),
        "help": "arrays is much faster on large networks (default: pyomo)",
    },
    "solver": {"metavar": "NAME", "help": "highs, lemon, casadi, cyipopt, ipopt, or any Pyomo solver"},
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
}
_METHODS = ("lp", "direct", "adjoint", "simplex", "decomposed")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="phflow",
        description="Minimum cost network flow, as a linear program or as port-Hamiltonian optimal control.",
        epilog="Try: phflow compare example:paper",
    )
    parser.add_argument("--version", action="version", version=f"phflow {phflow.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, solving: dict[str, dict[str, Any]]) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        sub.add_argument("file", metavar="FILE", help="JSON, DIMACS, TNTP, CSV or xlsx; or example:NAME")
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        for title, options in (("solving", solving), ("reading", _READING)):
            group = sub.add_argument_group(title)
            for option, settings in options.items():
                group.add_argument(f"--{option.replace('_', '-')}", **settings)
        return sub

    solve = command("solve", "find the cheapest flow", _SOLVING)
    solve.add_argument("--method", choices=_METHODS, help="default: lp")
    solve.add_argument("--export", metavar="FILE", help="also write the model as .lp, .mps or .nl")
    compare = command("compare", "solve by several methods, side by side", _SOLVING)
    compare.add_argument(
        "--methods", metavar="A,B", help="default: lp,direct,adjoint; with --html also simplex"
    )
    compare.add_argument("--html", metavar="FILE", help="write a self-contained page with a slider")
    quickest = command("quickest", "find the least feasible horizon", _ACCURACY)
    for sub in (solve, quickest):
        sub.add_argument("--output", metavar="FILE", help="write the result as .json, .csv, .xlsx or .sol")
        sub.add_argument("--plot", metavar="FILE", help="draw the result as .png, .svg or .pdf")
    return parser


def _given(arguments: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _read(arguments: argparse.Namespace) -> Any:
    path = arguments.file
    if path.startswith("example:") and not os.path.exists(path):
        from phflow._common import require_choice
        from phflow.io.files import examples

        require_choice("example", name := path.removeprefix("example:"), examples())
        path = examples()[name]
    return phflow.read(path, **_given(arguments, _READING))


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Before a long solve rather than after it."""
    inputs = [
        path
        for path in _given(arguments, ("file", "nodes", "series", "trips")).values()
        if os.path.exists(path)
    ]
    for option, path in _given(arguments, ("output", "plot", "html", "export")).items():
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise InputError(f"{path}: cannot write: there is no such folder")
        if os.path.exists(path) and any(os.path.samefile(path, source) for source in inputs):
            raise InputError(f"{path}: --{option} would overwrite the input")
        if option == "output":
            from phflow.results.writing import require_result_format

            require_result_format(path)
        elif option == "plot":
            from phflow.display.plots import require_picture_format

            require_picture_format(path)


def _solve(
    arguments: argparse.Namespace, network: Any, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    from phflow.results.writing import as_object, summary

    if getattr(arguments, "export", None):
        formulation = "phs" if arguments.method in ("direct", "adjoint") else "mcnf"
        grid = _given(arguments, ("scheme", "elements", "step", "segments"))
        phflow.export(phflow.build(network, formulation, **grid), arguments.export)
    if arguments.plot:
        from phflow.display.plots import save_picture
    try:
        if arguments.command == "quickest":
            result = phflow.quickest(network, **options)
        else:
            result = phflow.solve(network, arguments.method, **options)
    except (InfeasibleError, UnboundedError) as error:
        if arguments.plot:
            save_picture(network, arguments.plot, error)
        raise
    if arguments.output:
        result.write(arguments.output)
    if arguments.plot:
        save_picture(result, arguments.plot)
    return (as_object(result), "") if arguments.json else (summary(result), result_text(result))


def _compare(
    arguments: argparse.Namespace, network: Any, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    from phflow.results.writing import as_object, summary

    methods = list(_METHODS[:3])
    if arguments.methods:
        methods = [name.strip() for name in arguments.methods.split(",")]
    elif arguments.html:
        from phflow.display.page import simplex_is_worth_showing

        methods += ["simplex"] if simplex_is_worth_showing(network) else []
    comparison = phflow.compare(network, methods, **options)
    rows = {row["method"]: row["status"] for row in comparison._rows()}
    if not comparison:
        failed = "failed" in rows.values()
        raise (phflow.SolverError if failed else InputError)("; ".join(comparison.notes.values()))
    if arguments.html:
        comparison.write_html(arguments.html)
    best = min(comparison.values(), key=lambda result: result.status == "limit")
    report = as_object(best) if arguments.json else summary(best)
    notes = {method: {"status": rows[method], "message": note} for method, note in comparison.notes.items()}
    report["methods"] = {method: notes.get(method) or summary(comparison[method]) for method in rows}
    report["status"] = next(
        (status for status in ("failed", "limit") if status in rows.values()), best.status
    )
    return report, repr(comparison)


def _failure(error: PhflowError) -> dict[str, Any]:
    if isinstance(error, InfeasibleError):
        details = {
            "nodes": error.nodes,
            "shortfall": error.shortfall,
            "edges": error.edges,
            "time": error.time,
        }
        return {"status": "infeasible", "message": str(error)} | {
            k: x for k, x in details.items() if x not in (None, ())
        }
    if isinstance(error, UnboundedError):
        return {"status": "unbounded", "message": str(error), "cycle": error.cycle}
    return {"status": "error" if isinstance(error, InputError) else "failed", "message": str(error)}


def _run(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """The report as an object and as text."""
    try:
        with Progress() as progress:
            _check_outputs(arguments)
            network = _read(arguments)
            progress.stage = "solving"
            options = _given(arguments, _SOLVING) | (
                {"callback": progress.callback} if progress.callback else {}
            )
            return (_compare if arguments.command == "compare" else _solve)(arguments, network, options)
    except PhflowError as error:
        return _failure(error), ""
    except MemoryError:
        return {"status": "failed", "message": "out of memory; --engine arrays needs much less"}, ""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", phflow.InputWarning)
            warnings.simplefilter("always", phflow.LimitWarning)
            report, text = _run(arguments)
        notes = list(dict.fromkeys(str(warning.message) for warning in caught))
        for note in notes[:20] + ([f"and {len(notes) - 20} more"] if len(notes) > 20 else []):
            print(f"phflow: warning: {printable(note)}", file=sys.stderr)
        if "message" in report:
            print(f"phflow: {report['status']}: {printable(report['message'])}", file=sys.stderr)
        if arguments.json:
            print(json.dumps(report), flush=True)
        elif text:
            if arguments.command == "quickest":
                text = f"least horizon: {number_text(report['objective'], 7)}\n\n{text}"
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return {"optimal": 0, "locally optimal": 0, "error": 2}.get(report["status"], 1)
