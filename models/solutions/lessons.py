"""Gives a solution the names that its lesson has defined."""

import contextlib
import io
import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import matplotlib.pyplot as plt


def quietly(script):
    """Run a script of models/ without its text and its pictures."""
    with contextlib.redirect_stdout(io.StringIO()), mock.patch.object(plt, "show"), warnings.catch_warnings():
        names = runpy.run_path(str(Path(__file__).parent.parent / f"{script}.py"))
    plt.close("all")
    return SimpleNamespace(**names)
