"""A model as an .lp, .mps or .nl file with readable names."""

from __future__ import annotations

import os
import re

from pyomo.common.errors import PyomoException

from phflow._common import FilePath, atomic_path, require_choice
from phflow._libraries import Block, Component
from phflow.errors import InputError


class _ReadableNames:
    """Names such as flow(a_to_b), in the few characters that LP and MPS files allow."""

    def __init__(self) -> None:
        self._names: dict[int, str] = {}
        self._taken: dict[str, int] = {}

    def __call__(self, component: Component) -> str:
        if id(component) not in self._names:
            text = component.name.replace("->", "_to_").replace("'", "").translate(str.maketrans("[]", "()"))
            name = re.sub(r"[^A-Za-z0-9_().,#@]", "_", text)[:200]
            self._taken[name] = self._taken.get(name, 0) + 1
            self._names[id(component)] = name if self._taken[name] == 1 else f"{name}~{self._taken[name]}"
        return self._names[id(component)]


def model_format(path: FilePath) -> str:
    suffix = os.path.splitext(path)[1].lower()
    require_choice("model format", suffix, (".lp", ".mps", ".nl"))
    return suffix[1:]


def write_model(model: Block, path: FilePath, kind: str) -> None:
    import pyomo.environ  # noqa: F401 (registers the writers)

    options = {"symbolic_solver_labels": True} if kind == "nl" else {"labeler": _ReadableNames()}
    with atomic_path(path) as draft:
        try:
            model.write(str(draft), format=kind, io_options=options)
        except (PyomoException, RuntimeError, ValueError) as error:
            raise InputError(f"{path}: this model does not fit the format; .nl takes any ({error})") from None
        for names in (".row", ".col") if kind == "nl" else ():
            os.replace(draft.with_suffix(names), os.path.splitext(path)[0] + names)
