"""`maximum_flow` and `shortest_path`. reductions/questions.py poses each as a minimum cost flow."""

from __future__ import annotations

from typing import Any, Unpack

from phflow._common import Id
from phflow.errors import InputError
from phflow.methods.options import SolveOptions
from phflow.network.network import Network, network_data
from phflow.network.question import Question
from phflow.network.values import as_id
from phflow.results.result import Result
from phflow.solving.driver import solve


def asking(network: Network, question: str, first: Any, last: Any) -> Network:
    """The network with this question between two of its nodes."""
    if network_data(network).question.profit:
        raise InputError("this network holds profits, which a path or a maximum flow would take for costs")
    ends: dict[str, Any] = {question: (as_id(first), as_id(last))}
    return network._asked(Question(**ends))


def maximum_flow(
    network: Network, source: Id, sink: Id, method: str | None = None, **options: Unpack[SolveOptions]
) -> Result:
    """The most that can flow from `source` to `sink`. The network's supplies and inputs are set aside.

    `objective` is that amount, `flow` the cheapest way to send it, and `cut` the edges that allow no more.
    The method and the options are those of `solve`.
    """
    return solve(asking(network, "maximum_flow", source, sink), method, **options)


def shortest_path(
    network: Network, source: Id, target: Id, method: str | None = None, **options: Unpack[SolveOptions]
) -> Result:
    """The cheapest way for one unit from `source` to `target`. `objective` is its cost; `paths()[0]` is it.

    An edge of capacity 0 is closed. Other capacities, positive lower bounds, supplies and inputs are set
    aside. Costs may be negative: a negative cycle on the way raises an UnboundedError that names it.
    """
    return solve(asking(network, "shortest_path", source, target), method, **options)
