"""A model as an .lp, .mps or .nl file with readable names."""

from __future__ import annotations

import os
import re
from typing import Any

from pyomo.common.errors import PyomoException
from pyomo.core import Var
from pyomo.opt import ProblemFormat

from phflow._common import FilePath, atomic_path, require_choice
from phflow._libraries import Block, Component
from phflow.errors import InputError

_FORMATS = {"lp": ProblemFormat.cpxlp, "mps": ProblemFormat.mps, "nl": ProblemFormat.nl}
_COMMENTS = {"lp": "\n\\* {} *\\", "mps": "\n* {}", "nl": "; {}"}  # as they follow the first line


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


def write_model(model: Block, path: FilePath, kind: str, remark: str) -> None:
    """Write a model in the format `kind`, with `remark` as a comment at the top."""
    import pyomo.environ  # noqa: F401 (registers the writers)

    options: dict[str, Any] = (
        {"symbolic_solver_labels": True} if kind == "nl" else {"labeler": _ReadableNames()}
    )
    if kind == "mps" and any(part.is_reference() for part in model.component_objects(Var)):
        model = model.clone()  # this writer would take a second name for a second variable
        for reference in [part for part in model.component_objects(Var) if part.is_reference()]:
            reference.parent_block().del_component(reference)
    with atomic_path(path) as draft:
        try:
            # Pyomo warns if a format is named in any other way than as it knows the file's ending.
            model.write(str(draft), format=_FORMATS[kind], io_options=options)
        except (PyomoException, RuntimeError, ValueError) as error:
            raise InputError(f"{path}: this model does not fit the format; .nl takes any ({error})") from None
        if remark:
            first, rest = draft.read_bytes().split(b"\n", 1)
            comment = _COMMENTS[kind].format(remark).encode()
            draft.write_bytes(first + comment + b"\n" + rest)
        for names in (".row", ".col") if kind == "nl" else ():
            os.replace(draft.with_suffix(names), os.path.splitext(path)[0] + names)
