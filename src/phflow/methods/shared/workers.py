"""Run tasks on a concurrent.futures executor or a Dask client; or in this process if there is neither.

Data that many tasks share go to each worker only once.
A Dask scheduler keeps the data and hands them to each worker. The workers of any other pool read them from a
private file. A worker on another machine cannot, so its task fails and is sent again with the data.
"""

from __future__ import annotations

import hashlib
import pickle
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from phflow._common import brief
from phflow.deadline import Deadline, TimeLimitExceeded
from phflow.errors import InputError, SolverError

_BATCHES = 8
PATIENCE = 60.0  # seconds that a Dask cluster may be without any worker
_opened: dict[str, Any] = {}  # on a worker: the latest shared data, by their digest


# In Python 3.11, a worker that dies while a task is being submitted can interrupt the pool's own
# cleaning up. The task then never ends, and the other workers keep Python from exiting.
def _is_broken(executor: Executor) -> bool:
    return bool(getattr(executor, "_broken", False))


def _end_workers_of_a_broken_pool(executor: Executor) -> None:
    if _is_broken(executor):
        processes = getattr(executor, "_processes", None) or {}
        for process in list(processes.values()):
            process.terminate()


class Workers:
    def __init__(self, executor: Any, deadline: Deadline) -> None:
        is_dask_client = hasattr(executor, "get_executor")
        self._client = executor if is_dask_client else getattr(executor, "_client", None)
        self._executor: Any = executor.get_executor(pure=False) if is_dask_client else executor
        if executor is not None and not isinstance(self._executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not {brief(executor)}"
            )
        self._deadline = deadline

    def map(self, run: Callable[[str, list[Any]], list[Any]], question: str, items: list[Any]) -> list[Any]:
        """Call `run(question, batch)` on batches of the items, and return all answers in order.

        A batch that fails is tried once more. At the deadline, TimeoutError is raised.
        """
        if self._executor is None:
            return run(question, items)
        size = -(-len(items) // _BATCHES)
        batches = [items[k : k + size] for k in range(0, len(items), size)]
        answers = dict(self._answers(len(batches), lambda k, _: (run, question, batches[k])))
        return [answer for k in range(len(batches)) for answer in answers[k]]

    def each(
        self, run: Callable[[Any, Any], Any], shared: Any, items: list[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield each item's index and `run(shared, item)`, as they finish. `shared` is sent only once."""
        if self._executor is None:
            yield from enumerate(run(shared, item) for item in items)
            return
        data, tasks = _packed(shared), [_packed(item) for item in items]
        with warnings.catch_warnings():
            # Dask can recompute the result of a task if a worker is lost. Scattered data would be gone.
            warnings.filterwarnings("ignore", "Sending large graph")
            kept = self._client and self._client.submit(bytes, data, pure=False)
        with _on_file(data) as label:

            def call(k: int, is_retry: bool) -> tuple[Any, ...]:
                return run_with, run, label, tasks[k], kept or (data if is_retry else None)

            yield from self._answers(len(items), call)

    def _answers(self, count: int, call: Callable[[int, bool], tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        """Submit tasks and yield their results. `call(k, is_retry)` gives a function and its arguments."""
        running: dict[Future[Any], tuple[int, bool]] = {}
        try:
            for k in range(count):
                running[self._executor.submit(*call(k, False))] = k, False
            while running:
                for future in self._some_finished(list(running)):
                    k, is_retry = running.pop(future)
                    if not is_retry and (future.cancelled() or future.exception() is not None):
                        running[self._executor.submit(*call(k, True))] = k, True
                    else:
                        yield k, future.result()
        except (TimeoutError, TimeLimitExceeded, SolverError):
            raise
        except Exception as error:  # each kind of executor has errors of its own
            _end_workers_of_a_broken_pool(self._executor)
            raise SolverError(
                f"a worker failed, and so did the retry ({type(error).__name__}: {error})"
            ) from error
        finally:
            for future in running:
                future.cancel()

    def _some_finished(self, futures: list[Future[Any]]) -> set[Future[Any]]:
        seen_alive = time.monotonic()
        while not (done := wait(futures, min(1.0, self._deadline.left), FIRST_COMPLETED).done):
            if self._deadline.passed:
                raise TimeoutError
            if _is_broken(self._executor):
                raise BrokenExecutor("the pool has lost a worker")
            # Dask would wait for ever for a new worker.
            if self._client is None or self._client.nthreads():
                seen_alive = time.monotonic()
            elif time.monotonic() - seen_alive > PATIENCE:
                raise SolverError(f"the cluster has had no worker for {PATIENCE:g} seconds")
        return done


class Label(NamedTuple):
    digest: str
    path: str


class NotDelivered(Exception):
    """The worker cannot read the file."""


def _packed(content: Any) -> bytes:
    """Pickle the content; by cloudpickle if that is installed, since it can pickle a lambda."""
    try:
        return (import_module("cloudpickle") if find_spec("cloudpickle") else pickle).dumps(content)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the work cannot be sent to a worker ({error}); for functions, install cloudpickle"
        ) from None


@contextmanager
def _on_file(data: bytes) -> Iterator[Label]:
    with tempfile.TemporaryDirectory(prefix="phflow-", ignore_cleanup_errors=True) as folder:
        (path := Path(folder, "parcel")).write_bytes(data)
        yield Label(hashlib.sha256(data).hexdigest(), str(path))


def run_with(run: Callable[[Any, Any], Any], label: Label, item: bytes, data: bytes | None = None) -> Any:
    """Run a task on a worker. The digest ensures that it unpickles only the data that the caller wrote."""
    if (content := _opened.get(label.digest)) is None:
        try:
            data = data or Path(label.path).read_bytes()
        except OSError:
            raise NotDelivered from None
        if hashlib.sha256(data).hexdigest() != label.digest:
            raise NotDelivered
        _opened.clear()
        content = _opened[label.digest] = pickle.loads(data)
    return run(content, pickle.loads(item))
