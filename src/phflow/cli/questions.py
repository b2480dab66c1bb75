"""The commands that ask another question of a file than its cheapest flow."""

from __future__ import annotations

import argparse
import contextlib
import math
from typing import Any

import phflow
from phflow._common import Id
from phflow.analysis.matrices import as_transportation
from phflow.analysis.routes import asking
from phflow.cli.arguments import OF_A_MATRIX, given_options
from phflow.display.terminal import anarchy_text
from phflow.network.network import Network, network_data
from phflow.network.values import as_count, at_place
from phflow.results.writing import as_records, summary, write_table


def read_assignment(arguments: argparse.Namespace) -> Network:
    from phflow.io.tables.plain import read_matrix

    costs = read_matrix(arguments.file, **given_options(arguments, OF_A_MATRIX))
    with at_place(arguments.file):
        return phflow.assignment(costs, maximize=arguments.maximize)


def _node(network: Network, word: str) -> Id:
    """The command line has only text, whereas an id may be a number."""
    ids = network_data(network).nodes.ids
    return word if word in ids else next((node for node in ids if str(node) == word), word)


def with_question(arguments: argparse.Namespace, network: Network) -> Network:
    if arguments.command == "transportation":
        with at_place(arguments.file):
            return as_transportation(network, arguments.maximize)
    if "source" not in arguments:
        return network
    ends = _node(network, arguments.source), _node(network, arguments.last)
    return asking(network, arguments.command.replace("-", "_"), *ends)


def run_sweep(
    arguments: argparse.Namespace, network: Network, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    """It is done when each scenario has its verdict, even if that is "infeasible"."""
    from phflow.io.tables.scenarios import read_scenarios

    scenarios = read_scenarios(
        arguments.scenarios, network_data(network), arguments.decimal, arguments.encoding
    )
    pool = None
    if arguments.workers is not None:
        from concurrent.futures import ProcessPoolExecutor  # no other command has to wait for these imports
        from multiprocessing import get_context

        pool = ProcessPoolExecutor(as_count("workers", arguments.workers), get_context("spawn"))
    options = options | {"callback": None, "executor": pool}
    with pool or contextlib.nullcontext():
        sweep = phflow.sweep(network, scenarios, arguments.method, **options)
    if arguments.output:
        write_table("scenarios", sweep._rows(), arguments.output)
    rows = as_records(sweep._rows())
    statuses = {row["status"] for row in rows}
    status = next((status for status in ("error", "failed", "limit") if status in statuses), "done")
    return {"status": status, "scenarios": rows}, repr(sweep)


def run_anarchy(
    arguments: argparse.Namespace, network: Network, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    found = phflow.price_of_anarchy(network, arguments.method, **options)
    if arguments.output:
        write_table("edges", found._edge_rows(), arguments.output)
    states = {"equilibrium": found.equilibrium, "optimum": found.optimum}
    report: dict[str, Any] = {
        "status": "limit" if any(result.status == "limit" for result in states.values()) else "optimal",
        "price_of_anarchy": None if math.isnan(found.ratio) else found.ratio,
    }
    for (state, result), total in zip(states.items(), found._totals, strict=True):
        report[state] = summary(result) | {"total_cost": total}
    return report | {"edges": as_records(found._edge_rows())}, anarchy_text(found)
