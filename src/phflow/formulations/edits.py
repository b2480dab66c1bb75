"""What the user has edited in a built model. Unlike record.py, this module does not load Pyomo."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Edits:
    """The edits of a model that no network can express, such as an added constraint. False if it has none."""

    names: Sequence[str] = ()
    of_constraints: bool = False  # a built constraint was replaced, switched off or deleted
    of_variables: bool = False  # a built variable has other bounds, another domain or a fixed value

    def __bool__(self) -> bool:
        return bool(self.names)
