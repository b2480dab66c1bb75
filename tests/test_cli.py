import subprocess
import sys

import pytest
from conftest import ROOT

import phflow
from phflow.progress import Progress

DATA = ROOT / "data"


def test_solve_prints_a_table_or_one_object(cli):
    status, out, err = cli("solve", DATA / "paper.json")
    assert (status, err) == (0, "")
    assert ["objective", "10"] in [line.split() for line in out.splitlines()]
    status, report, _ = cli("solve", DATA / "paper.json", "--method", "direct", "--json")
    assert (status, report["status"], report["flow"]) == (0, "optimal", pytest.approx([4, 0, 3, 0, 2, 1, 0]))
    assert "stock at time" in cli("solve", DATA / "fast_and_slow.json")[1]


def test_compare_and_quickest(cli):
    status, report, _ = cli(
        "compare", "example:leaking_pipe", "--methods", "lp,direct,adjoint,simplex", "--json"
    )
    assert status == 0
    assert [row.get("objective") for row in report["methods"].values()] == [*[pytest.approx(20)] * 3, None]
    assert cli("quickest", DATA / "fast_and_slow.json", "--json")[1]["objective"] == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("arguments", "code", "status", "message"),
    [
        (["example:bottleneck"], 1, "infeasible", "'south' is short by 2"),
        (
            ["example:two_congested_roads", "--segments", "2"],
            1,
            "limit",
            "warning: stopped by 2 parallel edges",
        ),
        (["absent.json"], 2, "error", "absent.json: cannot read"),
        (["example:paper", "--destination", "1"], 2, "error", "does not apply to a JSON file"),
        (["example:paper", "--tolerance", "nan"], 2, "error", "tolerance is NaN"),
        (["example:paper", "--output", "no/such/folder.json"], 2, "error", "no such folder"),
        (["example:paper", "--output", "flow.txt"], 2, "error", "unknown result format"),
        (["example:leaking_pipe", "--method", "simplex"], 2, "error", "cannot represent gain"),
    ],
)
def test_exit_statuses(cli, arguments, code, status, message):
    found, report, err = cli("solve", *arguments, "--json")
    assert (found, report["status"]) == (code, status)
    assert message in err


def test_unbounded(cli, file):
    status, report, _ = cli("solve", file("p min 1 1\na 1 1 0 -1 -1"), "--json")
    assert (status, report["status"], report["cycle"]) == (1, "unbounded", ["1->1"])


def test_files_are_written_whole_or_not_at_all(cli, file, tmp_path):
    source = file((DATA / "paper.json").read_bytes(), "paper.json")
    assert cli("solve", source, "--output", source)[0] == 2
    assert (
        cli(
            "solve", DATA / "bottleneck.json", "--output", tmp_path / "no.csv", "--plot", tmp_path / "cut.svg"
        )[0]
        == 1
    )
    assert (
        cli(
            "solve",
            source,
            "--output",
            tmp_path / "flow.csv",
            "--plot",
            tmp_path / "flow.png",
            "--export",
            tmp_path / "m.lp",
        )[0]
        == 0
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "cut.svg",
        "flow.csv",
        "flow.png",
        "m.lp",
        "paper.json",
    ]


@pytest.mark.parametrize(
    ("module", "option", "extra"),
    [("openpyxl", ["--output", "x.xlsx"], "excel"), ("matplotlib.figure", ["--plot", "x.png"], "plot")],
)
def test_a_missing_extra_says_what_to_install(cli, monkeypatch, module, option, extra):
    monkeypatch.setitem(sys.modules, module, None)
    status, _, err = cli("solve", "example:paper", *option)
    assert status == 2
    assert f"phflow[{extra}]" in err


def test_progress_appears_on_a_terminal_only(capsys, monkeypatch):
    assert Progress().callback is None
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    progress = Progress()
    phflow.solve(phflow.example(), "adjoint", callback=progress.callback)
    is_done = iter([False, True])  # in place of the clock: one second passes, then the run ends
    monkeypatch.setattr(progress._done, "wait", lambda seconds: next(is_done))
    with progress:
        pass
    assert "iteration 0, cost 10, gap " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "pyomo"}),
        (["--version"], {"numpy", "pyomo"}),
        (["solve", "example:paper"], {"pandas", "scipy", "casadi", "matplotlib", "pyomo.environ"}),
        (["solve", "example:paper", "--engine", "arrays"], {"pandas", "scipy", "casadi", "pyomo", "highspy"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(arguments, unwanted):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "phflow", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "phflow.cli" in loaded
    assert not loaded & unwanted
