"""The scripts in models/ and the examples in the manual run, and say what they claim."""

import doctest
import re
import runpy
import shlex

import jupytext
import matplotlib
import matplotlib.pyplot as plt
import pytest
from conftest import ROOT

import phflow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAYS = {
    "paper": ["LP optimum: 10", "with a quota: 11"],
    "congestion": ["without the shortcut: 83", "with the shortcut: 92", "planner: 83"],
    "facility_location": ["As it is: optimal, 956 with Harbour, Quarry", "And with one crane: optimal"],
    "two_stage": ["optimal: book 58.6 t, at an expected cost of 552.86"],
    "production_plan": ["direct optimal 78500"],
    "day_of_load": ["saves", "'imbalance': 0"],
    "leaking_pipes": ["lp refused", "adjoint optimal", "'dissipated'"],
    "lesson_1_prices": ["predicted: -1.0 observed: -1.0"],
    "lesson_2_simplex": ["cycles per pivot", "Cycle(amount="],
    "lesson_3_control": ["objective 10,", "objective 11,"],
    "lesson_4_congestion": ["a->b 4.25", "after 200 projections"],
    "lesson_5_time": ["19.6666667"],
    "lesson_6_ports": ["through its lower port: 8.0"],
    "lesson_7_paths": [
        "9 hours: port -> ford -> mill",
        "direct: 14 lorries, cut ['ford->pass', 'mill->mine']",
    ],
    "lesson_8_transportation": ["cost 450", "total score 21"],
    "lesson_9_sensitivity": ["rail 34 optimal 0 both 29", "LP 41.5", "whole 42"],
    "lesson_10_traffic": ["each takes 92 minutes", "anarchy: 1.108", "0.00 cars take", "default: optimal"],
}
LESSONS = [name for name in SAYS if name.startswith("lesson")]


@pytest.fixture(autouse=True)
def no_windows(monkeypatch, tmp_path):
    matplotlib.use("Agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_every_script_is_covered():
    assert {path.stem for path in (ROOT / "models").glob("*.py")} == {*SAYS, "evacuation"}


@pytest.mark.parametrize("name", SAYS)
def test_scripts(name, capsys):
    runpy.run_path(str(ROOT / "models" / f"{name}.py"), run_name="__main__")
    printed = " ".join(capsys.readouterr().out.replace("-0.0", "0.0").split())
    for words in SAYS[name]:
        assert words in printed


@pytest.mark.parametrize("name", LESSONS)
def test_lessons_open_as_notebooks_and_end_with_exercises(name):
    cells = jupytext.read(ROOT / "models" / f"{name}.py").cells
    assert [cell.cell_type for cell in cells].count("code") >= 3
    assert cells[-1].source.startswith("## Exercises")


@pytest.mark.parametrize("name", LESSONS)
def test_each_exercise_has_a_solution_and_each_lesson_a_place_in_the_course(name, capsys, monkeypatch):
    """The solutions assert what they say."""
    solution = f"solutions/solution_{name.split('_')[1]}.py"
    monkeypatch.syspath_prepend(ROOT / "models" / "solutions")
    runpy.run_path(str(ROOT / "models" / solution))
    exercises = jupytext.read(ROOT / "models" / f"{name}.py").cells[-1].source.partition("## Exercises")[2]
    numbers = [re.findall(r"^\d\.(?= )", text, re.MULTILINE) for text in (exercises, capsys.readouterr().out)]
    assert numbers[0] == numbers[1] == ["1.", "2.", "3."]
    course = (ROOT / "docs" / "course.md").read_text("utf-8")
    assert f"{name}.py" in course
    assert solution in course


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, cli, tmp_path):
    """Files that a page shows, after a comment that names them, are there for its commands to read."""
    text = page.read_text("utf-8")
    for name, content in re.findall(r"<!-- file: (\S+) -->\n```\w*\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(content, "utf-8")
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    session = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(page, "pycon")), names, page.name, page.name, 0
    )
    assert (
        doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(session).failed
        == 0
    )
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("phflow "):
            assert cli(*shlex.split(line, comments=True)[1:])[0] == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_names_the_whole_public_surface():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in phflow.__all__ if f"`{getattr(phflow, name).__name__}" not in reference] == []
