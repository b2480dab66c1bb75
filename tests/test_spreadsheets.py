"""Tables as people save them, and results as files."""

import csv
import datetime as dt
import json

import openpyxl
import pytest
from conftest import network_of
from test_files import ENCODINGS

import phflow

EDGES = [
    ["from", "to", "cost", "capacity"],
    ["007", "NA", "1.5", "4"],
    ["007", "NA", "5", ""],
    ["NA", "Köln", "0.25", "inf"],
]
NODES = [["id", "supply"], ["007", "1200.5"], ["NA", "0"], ["Köln", "-1200.5"]]
COST = 6 + 1196.5 * 5 + 1200.5 / 4
SHIPPING = "Costs per ton\n\n,Oslo,Rome,Supply\nMill,4,6,30\nRome,5,-,25\nDemand,35,20,\n"


def as_text(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.fixture
def solved(file):
    def solve(edges, nodes=None, encoding="utf-8", **options):
        nodes = file((nodes or as_text(NODES)).encode(encoding), "nodes.csv")
        return phflow.solve(phflow.read(file(edges.encode(encoding), "edges.csv"), nodes=nodes, **options))

    return solve


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("delimiter", "mark"), [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]
)
def test_encodings_delimiters_and_decimal_marks(solved, encoding, delimiter, mark):
    result = solved(*(as_text(rows, delimiter).replace(".", mark) for rows in (EDGES, NODES)), encoding)
    assert result.objective == COST
    assert list(result.prices.index) == ["007", "NA", "Köln"]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("from,to,cost,capacity", " Source , TARGET,Weight (€/t),Max_Flow"),
        lambda text: "Lanes, 2026\n,,,\n\n" + text.replace("\n", "\n,,,\n"),
        lambda text: "sep=|\n" + text.replace(",", "|"),
        lambda text: text.replace("1.5", '"$ 1.50" ').replace("0.25", "25%").replace("inf", "∞"),
    ],
    ids=["other headings", "a title and empty rows", "sep line", "decorated numbers"],
)
def test_habits(solved, change):
    assert solved(change(as_text(EDGES))).objective == COST


def test_demand_has_the_opposite_sign_and_thousands_may_be_grouped(solved):
    assert solved(as_text(EDGES), "Node;Demand\n007;-1.200,5\nNA;\nKöln;1 200,5\n").objective == COST


def test_what_is_ambiguous_names_the_option_that_settles_it(solved):
    edges, nodes = "from;to;cost\na;b;1,250\n", "id;supply\na;2\nb;-2\n"
    with pytest.raises(phflow.InputError, match=r"edges\.csv: line 2: cost '1,250' .*--decimal"):
        solved(edges, nodes)
    assert [solved(edges, nodes, decimal=mark).objective for mark in ",."] == [2.5, 2500]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "1,5", "line 2: 5 cells under a header of 4"),
        ("1.5", "NaN", "line 2: cost must be a number"),
        ("1.5", '"1,5"', "line 4: cost is '0.25', but other cells have ','"),
        ("Köln", "Koln", "line 4: unknown node 'Koln'; did you mean 'Köln'"),
        ("capacity", "weight", "'cost' and 'weight' both give 'cost'"),
        ("from", "frm", "expected a header with 'from'"),
        ("NA,Köln", ",Köln", "line 4: the cell under 'from' is empty"),
        ("inf", '"inf', "quote"),
    ],
)
def test_errors_name_the_line(solved, old, new, message):
    with pytest.raises(phflow.InputError, match=message):
        solved(as_text(EDGES).replace(old, new))


def test_accents_in_either_encoding_are_one_node_and_a_total_is_none(solved):
    with pytest.warns(phflow.InputWarning, match="line 5: the row 'Total' is not used"):
        result = solved(as_text(EDGES).replace("ö", "o\u0308"), as_text(NODES) + "Total,0\n")
    assert list(result.prices.index) == ["007", "NA", "Köln"]


def test_a_stray_byte_does_not_turn_utf_8_into_a_code_page(file):
    with pytest.raises(phflow.InputError, match="line 5 is not utf-8"):
        phflow.read(file(as_text(EDGES).encode() + b"a,b\xe9,1,1\n"))


def test_serial_numbers_under_date_are_not_taken_for_hours(workbook):
    with pytest.raises(phflow.InputError, match="format its cells as dates"):
        phflow.read(workbook(**timed_sheets([46093, 46094, 46095])))


def test_what_is_not_used_is_named(solved):
    with pytest.warns(phflow.InputWarning, match="the column 'capacty' is not used; did you mean 'capacity'"):
        solved(as_text(EDGES).replace("capacity", "capacty"))
    with pytest.warns(phflow.InputWarning, match="the node table lacks 'NA'"):
        assert solved(as_text(EDGES), as_text(NODES).replace("NA,0\n", "")).objective == COST


def test_a_transportation_table_and_its_surplus(file, workbook):
    assert phflow.solve(phflow.read(file(SHIPPING))).objective == 10 * 4 + 20 * 6 + 25 * 5
    assert phflow.solve(phflow.read(workbook(Plan=list(csv.reader(SHIPPING.splitlines()))))).objective == 285
    ample = file(SHIPPING.replace("30", "50"))
    with pytest.raises(phflow.InfeasibleError, match="supply exceeds demand by 20"):
        phflow.solve(phflow.read(ample))
    result = phflow.solve(phflow.read(ample, keep_surplus=True))
    assert (result.objective, result.flow["Rome->surplus"], result.flow["Mill->Rome (customer)"]) == (
        265,
        20,
        20,
    )


def timed_sheets(times):
    return {
        "Edges": [["from", "to", "cost"], [7, "town", "price"]],
        "Nodes": [["node", "demand", "initial stock"], [7, None, 500], ["town", "load", None]],
        "Series": [
            ["Date", "load", "Price (step)"],
            *zip(times, [0, 2, 2], [1, 3, 3], strict=True),
        ],
    }


@pytest.mark.parametrize(
    "times",
    [
        [0, 24, 48],
        [dt.datetime(2026, 3, day) for day in (12, 13, 14)],
        ["2026-03-12 00:00", "2026-03-13T00:00", "2026-03-14"],
        ["01.02.2026", "02.02.2026", "03.02.2026"],
        ["12/03/2026", "13/03/2026", "14/03/2026"],
        ["3/12/26", "3/13/26", "3/14/26 12:00 AM"],
        ["12 Mar 2026", "March 13, 2026", "14-Mar-2026"],
        ["0:00", "24:00", "48:00:00"],
    ],
)
@pytest.mark.filterwarnings("ignore:.*only marks the end")
def test_a_workbook_with_series(workbook, times):
    result = phflow.solve(phflow.read(workbook(**timed_sheets(times))), "direct")
    assert result.objective == pytest.approx(24 * 1 + 48 * 3)
    assert list(result.stock) == ["7"]


@pytest.mark.filterwarnings("ignore:.*only marks the end")
def test_dates_in_doubt(workbook):
    book = workbook(**timed_sheets(["01/02/2026", "02/02/2026", "03/02/2026"]))
    with pytest.raises(phflow.InputError, match=r"sheet 'Series': row 2: .*--dates dmy"):
        phflow.read(book)
    assert [phflow.read(book, dates=order).horizon for order in ("dmy", "mdy")] == [48, 59 * 24]


def test_a_formula_without_a_value_is_not_an_empty_cell(workbook):
    with pytest.raises(phflow.InputError, match="the formula in C2 has no saved value"):
        phflow.read(workbook(edges=[["from", "to", "capacity"], ["a", "b", "=1+1"]]))


@pytest.fixture
def hostile():
    return phflow.solve(
        network_of({"=1+1": 2, "Köln\x07": -2}, ("=1+1", "Köln\x07", {"id": "@SUM(A1)", "cost": 1 / 3}))
    )


def test_ids_stay_text_in_a_workbook(hostile, tmp_path):
    hostile.write(tmp_path / "out.xlsx")
    row = openpyxl.load_workbook(tmp_path / "out.xlsx")["flow"][2]
    assert [(cell.value, cell.data_type) for cell in row[:4]] == [
        ("@SUM(A1)", "s"),
        ("=1+1", "s"),
        ("Köln\\x07", "s"),
        (2, "n"),
    ]


def test_ids_stay_text_in_csv_and_json_and_dimacs(hostile, tmp_path):
    for suffix in ("csv", "json", "sol"):
        hostile.write(tmp_path / f"out.{suffix}")
    assert (
        (tmp_path / "out.csv")
        .read_text("utf-8-sig")
        .splitlines()[1]
        .startswith("'@SUM(A1),'=1+1,Köln\x07,2.0,")
    )
    assert json.loads((tmp_path / "out.json").read_text("utf-8"))["edges"] == ["@SUM(A1)"]
    assert (tmp_path / "out.sol").read_text().splitlines()[-2:] == [f"s {2 / 3}", "f 1 2 2"]


def test_a_result_over_time_as_a_table_and_a_failed_write(tmp_path):
    result = phflow.solve(phflow.example("fast_and_slow"))
    result.write(tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as stream:
        assert [float(row["stock: b"]) for row in csv.DictReader(stream)] == result.stock["b"].tolist()
    (tmp_path / "old.sol").write_text("kept")
    with pytest.raises(phflow.InputError, match="cannot hold a flow over time"):
        result.write(tmp_path / "old.sol")
    assert (tmp_path / "old.sol").read_text() == "kept"
    assert len(list(tmp_path.iterdir())) == 2
