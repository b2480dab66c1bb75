"""`sweep`: one network under many scenarios."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

from phflow._common import Id, brief, outside_phflow, require_choice
from phflow.deadline import Deadline
from phflow.errors import InputError, PhflowError
from phflow.methods.shared.workers import Workers
from phflow.methods.task import SolveOptions, WarmStart
from phflow.network.network import Network, network_data
from phflow.network.values import as_mapping, at_place
from phflow.problem import pose_source
from phflow.progress import Progress, show_count
from phflow.results.comparison import ResultOrError, Sweep
from phflow.results.result import Result
from phflow.solving.driver import solve_from

Scenario = Mapping[str, Mapping[Any, Mapping[str, Any] | None]]


def _changed(network: Network, scenario: Scenario) -> Network:
    """Return a copy of the network with a scenario's changes.

    Edges are changed first, so that a scenario may name an edge and also remove one of its nodes.
    """
    twin, changes = network.copy(), as_mapping("scenario", scenario, ("edges", "nodes"))
    edits: dict[str, tuple[Callable[..., None], Callable[[Id], None]]] = {
        "edges": (twin.set_edge, twin.remove_edge),
        "nodes": (twin.set_node, twin.remove_node),
    }
    for kind, (change, remove) in edits.items():
        if not isinstance(by_id := changes.get(kind, {}), Mapping):
            raise InputError(f"{kind} must give the changes by id, not {brief(by_id)}")
        for name, data in by_id.items():
            if data is None:
                remove(name)
            elif isinstance(data, Mapping) and all(isinstance(key, str) and key != "id" for key in data):
                change(name, **data)
            else:
                raise InputError(f"the change of {brief(name)} must be like {{'cost': 2}}, not {brief(data)}")
    return twin


class _Outcome(NamedTuple):
    answer: ResultOrError
    warned: list[tuple[str, type[Warning]]]


@dataclass(frozen=True)
class _Base:
    """The data that all scenarios share. They are sent to each worker only once."""

    network: Network
    method: str | None
    options: Mapping[str, Any]
    warm_start: WarmStart | None = None

    def solved(self, scenario: Scenario) -> tuple[ResultOrError, WarmStart | None]:
        try:
            return solve_from(self.warm_start, _changed(self.network, scenario), self.method, self.options)
        except PhflowError as error:
            return error.with_traceback(None), None

    def restored(self, answer: ResultOrError, scenario: Scenario) -> ResultOrError:
        """Return the answer with its network again, which `_solve_on_worker` has left out."""
        if not isinstance(answer, Result) or answer._network is not None:
            return answer
        problem = pose_source(_changed(self.network, scenario), self.options.get("unmet"))
        solved = answer._solved and answer._solved._replace(network=problem.network)
        return replace(answer, _network=problem.stated, _solved=solved)


def _solve_recording_warnings(base: _Base, scenario: Scenario) -> _Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = base.solved(scenario)[0]
    return _Outcome(answer, [(str(warning.message), warning.category) for warning in caught])


def _solve_on_worker(base: _Base, scenario: Scenario) -> _Outcome:
    """Solve a scenario, and leave the network out of the result: the caller can rebuild it more cheaply."""
    is_alone = threading.current_thread() is threading.main_thread()  # threads share one list of filters
    answer, warned = _solve_recording_warnings(base, scenario) if is_alone else (base.solved(scenario)[0], [])
    if isinstance(answer, Result) and not answer._network.question.ends:
        none: Any = None
        answer = replace(
            answer, _network=none, _solved=answer._solved and answer._solved._replace(network=none)
        )
    return _Outcome(answer, warned)


def sweep(
    network: Network,
    scenarios: Mapping[Any, Scenario],
    method: str | None = None,
    **options: Unpack[SolveOptions],
) -> Sweep:
    """Solve a network as it is, and then under each scenario, warm-started from the first solution.

    network    the base case, which is not modified
    scenarios  by name: {"edges": {id: data}, "nodes": {id: data}}, with the data of `set_edge` and
               `set_node`. None in place of the data removes the edge or node.
    executor   a concurrent.futures executor or a Dask client, to solve the scenarios on

    The method and the other options are those of `solve`; `start` applies to the base case only.

    Returns a Sweep with the result of each scenario. One that is infeasible or unbounded gets a status and a
    message in the table. Invalid data in any scenario raise InputError before anything is solved.
    """
    if not isinstance(scenarios, Mapping):
        raise InputError(f"scenarios must be a mapping from names to changes, not {brief(scenarios)}")
    for option in options:
        require_choice("option", option, SolveOptions.__annotations__)
    network_data(network)
    executor, names = options.pop("executor", None), list(scenarios)
    workers = Workers(executor, Deadline())
    for name, scenario in scenarios.items():
        with at_place(f"scenario {brief(name)}"):
            network_data(_changed(network, scenario))
    with Progress("solving the base"):
        first, warm_start = (base := _Base(network, method, options)).solved({})
        if isinstance(first, InputError):
            raise first
        base = replace(base, warm_start=warm_start, options={**options, "start": None})
        answers: dict[int, ResultOrError] = {}
        show_count("scenario", 1, len(names))
        run = _solve_recording_warnings if executor is None else _solve_on_worker
        for k, (answer, warned) in workers.each(run, base, [*scenarios.values()]):
            answers[k] = base.restored(answer, scenarios[names[k]])
            for message, category in warned:
                warnings.warn(f"scenario {brief(names[k])}: {message}", category, stacklevel=outside_phflow())
            show_count("scenario", min(len(answers) + 1, len(names)), len(names))
    return Sweep(first, {name: answers[k] for k, name in enumerate(names)})
