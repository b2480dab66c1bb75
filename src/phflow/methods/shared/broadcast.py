"""Send the data that many tasks share to each worker only once.

A Dask scheduler keeps the data and hands them to each worker. The workers of any other pool read them from a
private file. A worker on another machine cannot, so its task fails and is sent again with the data.
"""

from __future__ import annotations

import hashlib
import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from phflow.errors import InputError

_opened: dict[str, Any] = {}  # on a worker: the latest shared data, by their digest


class Label(NamedTuple):
    digest: str
    path: str


class NotDelivered(Exception):
    """The worker cannot read the file."""


def packed(content: Any) -> bytes:
    """Pickle the content; by cloudpickle if that is installed, since it can pickle a lambda."""
    try:
        return (import_module("cloudpickle") if find_spec("cloudpickle") else pickle).dumps(content)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the work cannot be sent to a worker ({error}); for functions, install cloudpickle"
        ) from None


@contextmanager
def on_file(data: bytes) -> Iterator[Label]:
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
