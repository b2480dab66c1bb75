"""A program written against a release keeps working."""

import json

import pytest
from conftest import ROOT
from surface import surface

RELEASES = sorted((ROOT / "tests" / "saved").glob("surface_*.json"))
# Left out, the engine is now chosen by the problem; its old default still works by name.
# A commodity needs no supply if it has an input or a stock.
WIDENED = {"engine='pyomo'": "engine=None", "1: supply": "1: supply=None"}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_name_argument_component_and_flag_of_a_release_is_still_there(release):
    released, present = json.loads(release.read_text()), surface()
    assert len(released) > 70
    missing = [
        f"{heading}: {fact}"
        for heading, facts in released.items()
        for fact in facts
        if not {fact, WIDENED.get(fact)} & set(present.get(heading, ()))
    ]
    assert not missing
