"""Run batches of work on a concurrent.futures executor, or here."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from typing import Any

from phflow._common import brief
from phflow.errors import InputError, SolverError
from phflow.solvers.limits import Deadline, Overdue

_BATCHES = 8
PATIENCE = 60.0  # seconds that a Dask cluster may be without any worker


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
        self._client = executor if hasattr(executor, "get_executor") else getattr(executor, "_client", None)
        self._executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        if executor is not None and not isinstance(self._executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not {brief(executor)}"
            )
        self._deadline = deadline

    def map(self, run: Callable[[str, list[Any]], list[Any]], question: str, items: list[Any]) -> list[Any]:
        """The answers in order, or TimeoutError at the deadline. A batch that fails is tried once more."""
        if self._executor is None:
            return run(question, items)
        size = -(-len(items) // _BATCHES)
        batches = [items[k : k + size] for k in range(0, len(items), size)]
        try:
            futures = self._finished([self._executor.submit(run, question, batch) for batch in batches])
            for k, future in enumerate(futures):
                if future.cancelled() or future.exception() is not None:
                    (futures[k],) = self._finished([self._executor.submit(run, question, batches[k])])
            return [answer for future in futures for answer in future.result()]
        except (TimeoutError, Overdue, SolverError):
            raise
        except Exception as error:  # each kind of executor has errors of its own
            _end_workers_of_a_broken_pool(self._executor)
            raise SolverError(
                f"a worker failed, and so did the retry ({type(error).__name__}: {error})"
            ) from error

    def _finished(self, futures: list[Future[Any]]) -> list[Future[Any]]:
        seen_alive = time.monotonic()
        try:
            while wait(futures, timeout=min(1.0, self._deadline.left)).not_done:
                if self._deadline.passed:
                    raise TimeoutError
                if _is_broken(self._executor):
                    raise BrokenExecutor("the pool has lost a worker")
                # Dask would wait for ever for a new worker.
                if self._client is None or self._client.nthreads():
                    seen_alive = time.monotonic()
                elif time.monotonic() - seen_alive > PATIENCE:
                    raise SolverError(f"the cluster has had no worker for {PATIENCE:g} seconds")
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        return futures
