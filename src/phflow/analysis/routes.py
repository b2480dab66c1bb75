"""`maximum_flow` and `shortest_path`. reductions/questions.py poses each as a minimum cost flow."""

from __future__ import annotations

from typing import Any, Unpack

from phflow._common import Id
from phflow.errors import InputError
from phflow.methods.task import SolveOptions
from phflow.network.network import Network, network_data
from phflow.network.question import Question
from phflow.network.values import as_id
from phflow.results.result import Result
from phflow.solving.driver import solve


def asking(network: Network, question: str, first: Any, last: Any) -> Network:
    """Return the network, posed as a "maximum_flow" or "shortest_path" problem from `first` to `last`."""
    if network_data(network).question.profit:
        raise InputError("this network holds profits, which a path or a maximum flow would take for costs")
    ends: dict[str, Any] = {question: (as_id(first), as_id(last))}
    return network._asked(Question(**ends))


def maximum_flow(
    network: Network, source: Id, sink: Id, method: str | None = None, **options: Unpack[SolveOptions]
) -> Result:
    """Find the maximum flow from `source` to `sink`. The network's supplies and inputs are ignored.

    The method and the options are those of `solve`. Returns a Result whose `objective` is the value of the
    flow, `flow` the cheapest way to send it, and `cut` the edges of a minimum cut. Raises UnboundedError if a
    path has no capacity limit, and InputError for a network with a horizon or a gain.
    """
    return solve(asking(network, "maximum_flow", source, sink), method, **options)


def shortest_path(
    network: Network, source: Id, target: Id, method: str | None = None, **options: Unpack[SolveOptions]
) -> Result:
    """Find the cheapest path for one unit from `source` to `target`.

    An edge of capacity 0 is closed. Other capacities, positive lower bounds, supplies and inputs are ignored.
    Costs may be negative. The method and the options are those of `solve`.

    Returns a Result whose `objective` is the cost of the path, and `paths()[0]` the path. Raises
    InfeasibleError if there is no path, and UnboundedError, which names the cycle, if a negative cycle lies
    on the way.
    """
    return solve(asking(network, "shortest_path", source, target), method, **options)
