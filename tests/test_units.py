"""Units, times and series in tables; and what `inspect`, `template` and `--column` do with them."""

import datetime as dt
import json

import openpyxl
import pytest
from test_shapes import LEAST, SHAPES, as_folder, as_workbook

import phflow

pytestmark = pytest.mark.filterwarnings("ignore::phflow.InputWarning")

# One unit an hour takes one edge, so the objective is the integral of the tariff.
LINE = "# edges\nfrom,to,cost\na,b,tariff\n# nodes\nnode,supply\na,1\nb,-1\n# series\n"


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: phflow.read(as_folder(text, tmp_path), **options)


@pytest.mark.parametrize(
    ("series", "options", "cost"),
    [
        ("time,tariff\n0,1\n2,3", {}, 4),
        ("hour,tariff (step)\n1,1\n2,2\n3,10", {}, 13),
        ("hour,tariff (step)\n0,1\n1,2\n2,10", {"horizon": 2}, 3),
        ("time,tariff (step)\n0,1\n1,2\n5,", {}, 9),
        ("hour,tariff\n22-23,1\n23-00,2\n00-01,4", {}, 7),
        ("time,tariff\n0 min,1\n120 min,3", {}, 4),
        ("time,tariff\n2,3\n0,1", {}, 4),
        ("time (min),tariff\n0,1\n120,3", {"time_unit": "h"}, 4),
        ("time,tariff\n23:00,1\n01:00,3", {}, 4),
        ("time,tariff\n11:30 AM,1\n1:30 PM,3", {}, 4),
        ("interval,tariff\n06:00-08:00,1\n08:00-08:30,10", {}, 7),
        ("start,end,tariff\n0,2,1\n2,2.5,10", {}, 7),
        ("from,to,tariff\n06:00,08:00,1\n08:00,08:30,10", {}, 7),
        ("date,hour,tariff\n2026-05-01,23:00,1\n2026-05-02,01:00,3", {}, 4),
        ("date,tariff\n01/02/2026,1\n02/02/2026,1", {"dates": "dmy"}, 24),
        ("date,tariff\n01/02/2026,1\n02/02/2026,1", {"dates": "mdy"}, 31 * 24),
        ("date,tariff\n12/02/2026,1\n13/02/2026,1", {}, 24),
        ("date,tariff\n01.02.2026,1\n02.02.2026,1", {}, 24),
        ("date,tariff\n1 Feb 2026,1\n2 Feb 2026,1", {}, 24),
        ("time,tariff\n2026-03-29T01:00+01:00,1\n2026-03-29T04:00+02:00,3", {}, 4),
        ("time,tariff\n2026-03-29 01:00 UTC+1,1\n2026-03-29 04:00 UTC+2,3", {}, 4),
        ("time,tariff\n2026-03-08 01:00 EST,1\n2026-03-08 04:00 EDT,3", {}, 4),
        ("time,tariff\n2026-03-29 01:00,1\n2026-03-29 04:00,3", {"timezone": "Europe/Berlin"}, 4),
        (
            "MTU (CET/CEST),tariff\n25.10.2026 01:00 - 25.10.2026 02:00,1\n25.10.2026 02:00 - 25.10.2026 "
            "03:00,2\n25.10.2026 02:00 - 25.10.2026 03:00,4\n25.10.2026 03:00 - 25.10.2026 04:00,8",
            {},
            15,
        ),
        (
            "MTU (CET/CEST),tariff\n29.03.2026 01:00 - 29.03.2026 02:00,1\n29.03.2026 02:00 - 29.03.2026 "
            "03:00,\n29.03.2026 03:00 - 29.03.2026 04:00,8",
            {},
            9,
        ),
        ("time,name,value\n0,tariff,1\n0,wind,7\n2,tariff,3\n2,wind,8", {}, 4),
        ("time,tariff\nh,EUR/t\n0,1\n2,3\nTotal,4", {}, 4),
        ("time,0,1,2\ntariff,1,2,3", {}, 4),
        ("month,tariff (step)\nJan,1\nFeb,2\nMar,10", {}, 13),
        ("period,tariff (step)\nWeek 1,1\nWeek 2,2\nWeek 3,10", {}, 13),
    ],
)
def test_times(read, series, options, cost):
    assert phflow.solve(read(LINE + series, **options)).objective == pytest.approx(cost)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ("time,tariff\n0,1\n2,3", {"horizon": 5}, "0 to 2.*horizon"),
        ("date,tariff\n01/02/2026,1\n02/02/2026,1", {}, "line 2.*--dates dmy"),
        ("time,tariff\n2026-10-25 01:00,1\n2026-10-25 02:00,1\n2026-10-25 02:00,1", {}, "line 4.*--timezone"),
        ("time,tariff\n2026-01-01 01:00 IST,1\n2026-01-01 02:00 IST,1", {}, "line 2.*time zone"),
        ("time,tariff\n0,1\n2,3\n1,3", {}, "line 4: times must rise"),
        ("time,tariff\n06:00-07:00,1\n09:00-10:00,3", {}, "line 2: the interval ends"),
        ("time,tariff\n46035,1\n46035.5,3", {}, "format its cells as dates"),
        ("time,tarif\n0,1\n2,3", {}, "line 2.*no series.*'tariff'.*did you mean 'tarif'"),
    ],
)
def test_times_in_doubt(read, series, options, message):
    with pytest.raises(phflow.InputError, match=message):
        read(LINE + series, **options)


def test_series_that_differ_only_in_brackets(read):
    text = LINE.replace("tariff", "price (south)") + "time,price (north),price ({})\n0,1,5\n2,1,5"
    assert phflow.solve(read(text.replace("{}", "south"))).objective == pytest.approx(10)
    with pytest.raises(phflow.InputError, match=r"no series.*'price \(south\)'"):
        read(text.replace("{}", "west"))


def test_demands_over_time_go_to_the_nodes_that_head_them(read):
    text = (
        "# edges\nfrom,to,cost\nw,a,1\nw,b,10\n# nodes\nnode,input\nw,yes\n# demand\ntime,a,b\n0,1,2\n2,3,2"
    )
    assert phflow.solve(read(text)).objective == pytest.approx(4 + 40)


@pytest.mark.parametrize(
    ("heading", "cell", "key", "value"),
    [
        ("gain", "0.9", "gain", 0.9),
        ("Efficiency (%)", "90", "gain", 0.9),
        ("gain", "90%", "gain", 0.9),
        ("gain [%]", "90 %", "gain", 0.9),
        ("Loss (%)", "10", "gain", 0.9),
        ("loss", "0.1", "gain", 0.9),
        ("transit (min)", "90", "transit", 1.5),
        ("Travel time in minutes", "90", "transit", 1.5),
        ("transit_days", "0.25", "transit", 6),
        ("transit", "1:30", "transit", 1.5),
        ("transit", "1h 30min", "transit", 1.5),
        ("capacity (kg/h)", "2500", "capacity", 2.5),
        ("capacity (t/day)", "48", "capacity", 2),
        ("capacity", '"1,250,000"', "capacity", 1_250_000),
        ("capacity", "1 250", "capacity", 1250),
    ],
)
def test_units_are_converted(read, heading, cell, key, value):
    text = f"# edges\nfrom,to,cost,{heading}\na,b,1,{cell}\n# nodes\nnode,supply (t/h)\na,1\nb,-1"
    assert read(text, horizon=24).edges[key].item() == pytest.approx(value)


def test_percent_without_its_sign(read):
    text = "# edges\nfrom,to,cost,efficiency\na,b,1,90\n# nodes\nnode,supply\na,1\nb,-90"
    with pytest.raises(phflow.InputError, match=r"line 2.*by 90; put \(%\)"):
        read(text)
    with pytest.warns(phflow.InputWarning, match=r"line 2.*by 90; put \(%\)"):
        assert read(text.replace("efficiency", "gain")).edges.gain.item() == 90


def test_a_cost_follows_the_unit_of_the_supplies_and_has_one_currency(read):
    text = "# edges\nfrom,to,cost (€/kg),fixed cost (€)\na,b,2,0\n# nodes\nnode,supply (t)\na,3\nb,-3"
    assert phflow.solve(read(text)).objective == 6000
    with pytest.raises(phflow.InputError, match="one currency"):
        read(text.replace("(€)", "($)"))


def test_cells_that_a_workbook_shows_as_percent_or_as_a_duration(tmp_path):
    path = as_workbook(
        "# edges\nfrom,to,cost,gain (%),transit\na,b,1\n# nodes\nnode,supply\na,1\nb,-1", tmp_path
    )
    book = openpyxl.load_workbook(path)
    book["edges"]["D2"], book["edges"]["E2"] = 0.9, dt.timedelta(minutes=90)
    book["edges"]["D2"].number_format = "0%"
    book.save(path)
    assert phflow.read(path, horizon=5).edges[["gain", "transit"]].to_numpy().tolist() == [[0.9, 1.5]]


def test_round_thousands_with_a_point_are_in_doubt(read):
    text = "# edges\nfrom,to,cost\na,b,2\n# nodes\nnode,supply\na,12.000\nb,-12.000"
    with pytest.raises(phflow.InputError, match=r"line 2.*--decimal"):
        read(text)
    assert [phflow.solve(read(text, decimal=mark)).objective for mark in ",."] == [24_000, 24]


@pytest.mark.parametrize("nodes_in", ["cp1251", "utf-8"])
def test_a_foreign_code_page_is_refused_until_it_is_named(file, nodes_in):
    edges = file("from,to,cost\nТула,Орёл,2\n".encode("cp1251"), "edges.csv")
    nodes = file("node,supply\nТула,3\nОрёл,-3\n".encode(nodes_in), "nodes.csv")
    with pytest.raises(phflow.InputError, match="--encoding windows-1251"):
        phflow.read(edges, nodes=nodes)
    assert list(phflow.read(edges, nodes=nodes, encoding="windows-1251").nodes.index) == ["Тула", "Орёл"]


def test_lines_about_the_export_and_a_row_of_no_units(file):
    nodes = file("# Exported: 2026-05-15\n# By: SAP\nnode,supply\n,-\na,2\nb,-2\n", "sites.csv")
    network = phflow.read(file("from,to,cost\na,b,1\n", "edges.csv"), nodes=nodes)
    assert network.nodes.supply.to_dict() == {"a": 2, "b": -2}


def test_a_node_that_is_named_like_a_unit_is_no_row_of_units(read):
    text = (
        "# edges\nfrom,to,cost\nTruck,b,1\n# nodes\nid,supply\nTruck,load\nb,-2\n# series\nt,load\n0,2\n3,2"
    )
    assert phflow.solve(read(text)).objective == pytest.approx(6)


def test_a_hidden_sheet_is_read_only_if_named(tmp_path):
    path = as_workbook("# old\n,Oslo,Supply\nMill,7,2\nDemand,2\n# new\n{table}", tmp_path)
    book = openpyxl.load_workbook(path)
    book["old"].sheet_state = "hidden"
    book.save(path)
    assert phflow.solve(phflow.read(path)).objective == LEAST
    assert phflow.solve(phflow.read(path, sheets="old")).objective == 14


def test_a_formula_without_a_value_matters_only_in_the_data(tmp_path):
    text = "# table\n{table}\n\nTotal cost,=SUM(B2:D3)"
    assert phflow.solve(phflow.read(as_workbook(text, tmp_path))).objective == LEAST
    with pytest.raises(phflow.InputError, match="the formula in B2 has no saved value"):
        phflow.read(as_workbook("# table\n,Oslo,Rome,Supply\nMill,=2*2,3,5\nDemand,2,3", tmp_path))


def test_inspect_tells_what_became_what(cli, tmp_path):
    path = as_workbook(SHAPES["units, remarks, an empty column and totals"], tmp_path)
    status, out, _ = cli("inspect", path)
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert {"sheet 'edges' A3:E12: 6 edges", "column 'Cost' cost €/t 3 to 9"} < set(lines)
    assert {"column 'Remark' not used", "in all: 5 nodes, 6 edges, supply 55, demand 55"} < set(lines)
    assert "supply 55, demand 55; cost from column 'Cost'; not used: column 'Remark'" in cli("solve", path)[1]


def test_inspect_shows_how_far_it_came(cli, tmp_path):
    path = as_folder("# edges\nfrom,to,EUR per pallet\n{routes}\n{nodes}", tmp_path)
    status, report, _ = cli("inspect", path, "--json")
    assert status == 2 and '--column cost="EUR per pallet"' in report["message"]
    assert {"source": "column 'to'", "key": "to", "unit": "", "figures": ""} in report["blocks"][0]["uses"]
    assert phflow.solve(phflow.read(path, columns={"cost": "EUR per pallet"})).objective == LEAST
    assert phflow.solve(phflow.read(path, columns={"cost": None})).objective == 0
    with pytest.raises(phflow.InputError, match="did you mean 'EUR per pallet'"):
        phflow.read(path, columns={"cost": "EUR per palet"})


@pytest.mark.filterwarnings("error::phflow.InputWarning")
def test_the_template_solves_as_it_is_and_filled_in(cli, tmp_path):
    path = tmp_path / "mine.xlsx"
    assert cli("template", path)[0] == 0
    assert phflow.solve(phflow.read(path)).objective == 15 * 5 + 15 * 6 + 10 * 9
    book = openpyxl.load_workbook(path)
    book["edges"]["C3"] = "load"
    for row in ([0, 1], [1, 20]):
        book["series"].append(row)
    book.save(path)
    assert phflow.solve(phflow.read(path, horizon=2)).objective == pytest.approx((75 + 25) + (75 + 90 + 200))
    assert "exists already" in cli("template", path)[2]


def test_results_are_written_with_their_dates(read, tmp_path):
    series = "time,tariff\n2026-10-25 02:00 CEST,1\n2026-10-25 02:00 CET,3"
    result = phflow.solve(read(LINE + series), step=1)
    result.write(tmp_path / "plan.json")
    dates = list(map(dt.datetime.fromisoformat, json.loads((tmp_path / "plan.json").read_text())["dates"]))
    assert dates == [dt.datetime(2026, 10, 25, hour, tzinfo=dt.UTC) for hour in (0, 1)]
