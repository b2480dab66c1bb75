"""One network in the shapes in which people keep it; and shapes that leave a doubt, with their remedies."""

import csv
import re
import shlex
import textwrap

import pytest
from conftest import shared
from layouts import verdict, write_workbook

import phflow

pytestmark = pytest.mark.filterwarnings("ignore::phflow.InputWarning")

SUPPLY = {"Mill": 30, "Port": 25, "Oslo": -20, "Rome": -15, "Bern": -20}
COST = {
    ("Mill", "Oslo"): 4, ("Mill", "Rome"): 6, ("Mill", "Bern"): 9,
    ("Port", "Oslo"): 5, ("Port", "Rome"): 3, ("Port", "Bern"): 7,
}  # fmt: skip
LEAST = 20 * 4 + 10 * 9 + 15 * 3 + 10 * 7
ROUTES = "".join(f"{a},{b},{cost}\n" for (a, b), cost in COST.items())
AMOUNTS = "".join(f"{node},{amount}\n" for node, amount in SUPPLY.items())
PIECES = {
    "routes": ROUTES.strip(),
    "amounts": AMOUNTS.strip(),
    "edges": f"# edges\nfrom,to,cost\n{ROUTES}".strip(),
    "nodes": f"# nodes\nnode,supply\n{AMOUNTS}".strip(),
    "costs": ",Oslo,Rome,Bern\nMill,4,6,9\nPort,5,3,7",
    "table": ",Oslo,Rome,Bern,Supply\nMill,4,6,9,30\nPort,5,3,7,25\nDemand,20,15,20",
}


def tables_of(text):
    """Each "# name" opens a file, or a sheet."""
    _, *parts = re.split(r"^# (.+)\n", textwrap.dedent(text).format(**PIECES).strip() + "\n", flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def as_folder(text, folder):
    for name, content in tables_of(text).items():
        (folder / f"{name}.csv").write_text(content, encoding="utf-8")
    return folder


def as_workbook(text, folder):
    def typed(cell):
        return float(cell) if re.fullmatch(r"-?\d+(\.\d+)?", cell) else cell or None

    sheets = {
        name: [[typed(cell) for cell in row] for row in csv.reader(content.splitlines())]
        for name, content in tables_of(text).items()
    }
    return write_workbook(folder / "book.xlsx", sheets)


def costs_of(network):
    return {(edge.tail, edge.head): edge.cost for edge in network.edges.itertuples()}


SHAPES = {
    "two lists": "{edges}\n{nodes}",
    "textbook symbols": "# arcs\ni,j,c_ij\n{routes}\n# vertices\ni,b_i\n{amounts}",
    "unnamed ids": "{edges}\n# nodes\n,supply\n{amounts}",
    "nodes without a header": "{edges}\n# supply\n{amounts}",
    "net flow, the other way round": """
        {edges}
        # nodes
        City,Net flow
        Mill,-30
        Port,-25
        Oslo,20
        Rome,15
        Bern,20
    """,
    "two columns": """
        {edges}
        # nodes
        Site,Available,Required
        Mill,30,
        Port,25,
        Oslo,,20
        Rome,,15
        Bern,,20
    """,
    "a column of types": """
        {edges}
        # sites
        Name,Role,Tonnes
        Mill,plant,30
        Port,plant,25
        Oslo,customer,20
        Rome,customer,15
        Bern,customer,20
    """,
    "separate files": """
        # freight
        Plant,Customer,Freight rate
        {routes}
        # plants
        Plant,Capacity
        Mill,30
        Port,25
        Total,55
        # customers
        Customer,Orders,Contact
        Oslo,20,front desk
        Rome,15,
        Bern,20,gate 2
    """,
    "a long table": """
        # data
        Origin,Destination,Unit cost,Supply,Demand
        Mill,Oslo,4,30,20
        Mill,Rome,6,30,15
        Mill,Bern,9,30,20
        Port,Oslo,5,25,20
        Port,Rome,3,25,15
        Port,Bern,7,25,20
    """,
    "units, remarks, an empty column and totals": """
        # edges
        Lanes of 2026

        From,To,,Cost,Remark
        ,,,EUR/t,
        Mill,Oslo,,4,by rail
        Mill,Rome,,6,
        Mill,Bern,,9,

        Port,Oslo,,5,
        Port,Rome,,3,new in May
        Port,Bern,,7,
        Total,,,34,
        {nodes}
    """,
    "a matrix with margins": "# table\n{table}",
    "customers in rows": "# table\n,Mill,Port,Demand\nOslo,4,5,20\nRome,6,3,15\nBern,9,7,20\nSupply,30,25,55",
    "margins first": "# table\n,Supply,Oslo,Rome,Bern\nDemand,,20,15,20\nMill,30,4,6,9\nPort,25,5,3,7",
    "numbered rows": """
        # t
        No.,Plant,Oslo,Rome,Bern,Supply
        1,Mill,4,6,9,30
        2,Port,5,3,7,25
        ,Demand,20,15,20
    """,
    "two vectors without a gap": """
        # model
        {costs}

        Plant,Supply,Customer,Demand
        Mill,30,Oslo,20
        Port,25,Rome,15
        ,,Bern,20
    """,
    "kinds of place, and a subtotal": "# lanes\nFrom plant,To store,cost\n{routes}\nPort Total,,15\n{nodes}",
    "margins called total": "# table\n,Oslo,Rome,Bern,Total\nMill,4,6,9,30\nPort,5,3,7,25\nTotal,20,15,20,55",
    "margins without labels": "# table\n,Oslo,Rome,Bern,\nMill,4,6,9,30\nPort,5,3,7,25\n,20,15,20,",
    "totals beside margins": """
        # table
        From \\ To,Oslo,Rome,Bern,Total,Supply
        Mill,4,6,9,19,30
        Port,5,3,7,15,25
        Total,9,9,16,34,
        Demand,20,15,20,,55
    """,
    "a matrix and two vectors": """
        # cost
        {costs}
        # supply
        Mill,30
        Port,25
        # demand
        Oslo,Rome,Bern
        20,15,20
    """,
    "a turned matrix and nodes": "# km\n,Mill,Port\nOslo,4,5\nRome,6,3\nBern,9,7\n{nodes}",
    "a square matrix": """
        # distances
        ,Mill,Port,Oslo,Rome,Bern
        Mill,-,-,4,6,9
        Port,-,-,5,3,7
        Oslo,-,-,-,-,-
        Rome,-,-,-,-,-
        Bern,-,-,-,-,-
        {nodes}
    """,
    "a plan below its costs": """
        # model
        Unit cost,Oslo,Rome,Bern
        Mill,4,6,9
        Port,5,3,7

        Shipments,Oslo,Rome,Bern,Total shipped,,Output
        Mill,20,0,10,30,=,30
        Port,0,15,10,25,=,25
        Total received,20,15,20
        ,=,=,=,,,Total cost
        Allocation,20,15,20,,,285
    """,
    "a plan above its costs": """
        # model
        Decision variables
        ,Oslo,Rome,Bern,Sent,Supply
        Mill,1,1,1,3,30
        Port,1,1,1,3,25
        Received,2,2,2
        Demand,20,15,20

        Cost per ton
        {costs}

        Objective,34
    """,
    "a plan beside its costs": """
        # model
        Costs,,,,,,Plan
        ,Oslo,Rome,Bern,Supply,,,Oslo,Rome,Bern
        Mill,4,6,9,30,,Mill,0,0,0
        Port,5,3,7,25,,Port,0,0,0
        Demand,20,15,20
    """,
    "a plan that shares its labels": """
        # model
        ,Costs,,,,Shipments
        ,Oslo,Rome,Bern,,Oslo,Rome,Bern,Supply
        Mill,4,6,9,,20,0,10,30
        Port,5,3,7,,0,15,10,25
        Demand,,,,,20,15,20
    """,
    "a solver's lists side by side": """
        # model
        Distribution model

        From,To,Ship,,Unit Cost,,Nodes,Net Flow,,Supply/Demand
        Mill,Oslo,0,,4,,Mill,0,=,30
        Mill,Rome,0,,6,,Port,0,=,25
        Mill,Bern,0,,9,,Oslo,0,=,-20
        Port,Oslo,0,,5,,Rome,0,=,-15
        Port,Rome,0,,3,,Bern,0,=,-20
        Port,Bern,0,,7

        ,Total Cost,0
    """,
    "lists side by side without a gap": """
        # model
        From,To,Cost,Node,Supply
        Mill,Oslo,4,Mill,30
        Mill,Rome,6,Port,25
        Mill,Bern,9,Oslo,-20
        Port,Oslo,5,Rome,-15
        Port,Rome,3,Bern,-20
        Port,Bern,7
    """,
    "lists one below the other": "# model\nNodes\nnode,supply\n{amounts}\n\nArcs\nfrom,to,cost\n{routes}",
    "parameters above the matrix": """
        # model
        Week,12
        Truck size,24

        {table}

        Source: price list of March
    """,
    "an earlier result beside it": "{edges}\n{nodes}\n# result\nedge,from,to,flow\nMill->Oslo,Mill,Oslo,20",
    "costs apart from the edges": """
        # arcs
        from,to
        Mill,Oslo
        Mill,Rome
        Mill,Bern
        Port,Oslo
        Port,Rome
        Port,Bern
        # costs
        from,to,value
        {routes}
        {nodes}
    """,
    "a matrix under two headers": """
        # table
        ,,Destination
        ,,Oslo,Rome,Bern,Supply
        Source,Mill,4,6,9,30
        ,Port,5,3,7,25
        ,Demand,20,15,20
    """,
    "money in the cells": """
        # table
        ,Oslo,Rome,Bern,Supply
        Mill,$4.00,$6.00,$9.00,30
        Port,$5.00,$3.00,$7.00,25
        Demand,20,15,20
    """,
}


@pytest.mark.parametrize("save", [as_folder, as_workbook])
@pytest.mark.parametrize("shape", SHAPES)
def test_ordinary_shapes(shape, save, tmp_path):
    network = phflow.read(save(SHAPES[shape], tmp_path))
    assert (network.nodes.supply.to_dict(), costs_of(network)) == (SUPPLY, COST)


# Each with what its error says. The first `--column` in that error, or the words given here, must settle it.
DOUBTS = {
    "an unknown cost": (
        "# edges\nfrom,to,EUR per pallet\n{routes}\n{nodes}",
        "no cost.*'EUR per pallet'",
        None,
    ),
    "a long table of one plant": (
        "# data\nPlant,Customer,Toll,Supply,Demand\nMill,Oslo,4,55,25\nMill,Rome,6,55,25\nMill,Bern,7,55,5",
        "no cost.*'Toll'",
        None,
    ),
    "an unknown supply": ("{edges}\n# nodes\nnode,Spring\n{amounts}", "no supply.*'Spring'", None),
    "unknown ends": ("# edges\nHence,Thither,cost\n{routes}\n{nodes}", "'from' and 'to'", None),
    "no header": ("# edges\n{routes}\n{nodes}", "'from' and 'to'", "from=A to=B cost=C"),
    "two costs": (
        "# edges\nfrom,to,cost,price\n" + ROUTES.replace("\n", ",1\n") + "{nodes}",
        "'cost' and 'price' both give",
        None,
    ),
    "a cost per distance": ("# edges\nfrom,to,Cost (€/km)\n{routes}\n{nodes}", "no cost", None),
    "an unknown demand": (
        "{edges}\n# nodes\nnode,supply,Appetite\nMill,30,\nPort,25,\nOslo,,20\nRome,,15\nBern,,20",
        "no demand.*'Appetite'",
        None,
    ),
    "two matrices": (
        "# summer\n{table}\n# winter\n,Oslo,Rome,Bern\nMill,5,7,11\nPort,8,4,9",
        "nothing says which holds the costs",
        None,
    ),
    "profits": ("# Profit\n{table}", "phflow minimizes", None),
    "margins that may be either": (
        "# table\n,Mill,Port,\nOslo,4,5,20\nRome,6,3,15\nBern,9,7,20\n,30,26,",
        "which margin is the supply",
        None,
    ),
}


@pytest.mark.parametrize("save", [as_folder, as_workbook])
@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_is_refused_with_a_remedy_that_works(doubt, save, tmp_path, cli):
    text, cause, choices = DOUBTS[doubt]
    path = save(text, tmp_path)
    status, report, _ = cli("solve", path, "--keep-surplus", "--json")
    assert status == 2 and re.search(cause, report["message"]), report
    offered = re.search(r"""(--column \w+=("[^"]+"|[\w.-]+) ?)+""", report["message"])[0]
    remedy = [f"--column={word}" for word in choices.split()] if choices else shlex.split(offered)
    report = cli("solve", path, "--keep-surplus", "--json", *remedy)[1]
    assert report.get("objective") == pytest.approx(LEAST - 2 * ("26" in text)), report


REFUSED = {
    "no demands": ("# table\n,Oslo,Rome,Bern,Supply\nMill,4,6,9,30\nPort,5,3,7,25", "no demand"),
    "only a plan": (
        "# table\n,Oslo,Rome,Bern,Supply\nMill,20,0,10,30\nPort,0,15,10,25\nDemand,20,15,20",
        "as a plan does",
    ),
    "a misspelt end": ("{edges}\nPort,Berne,1\n{nodes}", "line 8: unknown node 'Berne'; did you mean 'Bern'"),
    "two supplies of one node": ("{edges}\n{nodes}\n# supply\nnode,supply\nMill,31", "'Mill' another supply"),
    "a long table at odds with itself": (
        "# data\nfrom,to,cost,supply,demand\na,b,1,5,2\na,c,1,6,3",
        "line 3.*'a' another supply",
    ),
    "two lists of the same edges": ("{edges}\n# edges 2025\nfrom,to,cost\n{routes}\n{nodes}", "--sheet"),
    "an amount at a hub": (
        "# edges\nfrom,to,cost\na,b,1\nb,c,1\n# nodes\nnode,quantity\na,5\nb,2\nc,3",
        "'b' may be either",
    ),
    "the capacity of a hub": (
        "# edges\nfrom,to,cost\na,b,1\nb,c,1\n# nodes\nnode,capacity,demand\na,5,\nb,2,\nc,,5",
        "line 3.*'b' a capacity",
    ),
    "the cost of a hub": (
        "# edges\nfrom,to,cost\na,b,1\nb,c,1\n# nodes\nnode,supply,cost\na,5,\nb,0,2\nc,-5,",
        "line 3.*'b' a cost, but it has no supply",
    ),
    "zeros that may be no route": (
        "# cost\n,a,b,c\na,0,2,0\nb,0,0,3\nc,0,0,0\n# nodes\nnode,supply\na,1\nb,0\nc,-1",
        "free route or none",
    ),
    "a first edge that reads like a header": ("# edges\nPlant,Shop,4\nPlant,Town,5", "'from' and 'to'"),
    "a long table with unknown, numbered ends": (
        "# data\nHence,Thither,Toll,Supply,Demand\n1,3,4,30,20\n1,4,6,30,35\n2,3,5,25,20\n2,4,3,25,35",
        "'from' and 'to'",
    ),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_what_cannot_be_right_is_refused(fault, tmp_path):
    text, message = REFUSED[fault]
    with pytest.raises(phflow.InputError, match=message):
        phflow.read(as_folder(text, tmp_path))


@pytest.mark.parametrize("save", [as_folder, as_workbook])
@pytest.mark.parametrize(
    "text",
    [
        "# table\n,1,2,3,Supply\n1,4,6,9,30\n2,5,3,7,25\nDemand,20,15,20",
        "# costs\n4,6,9\n5,3,7\n# supply\n30\n25\n# demand\n20,15,20",
        "# costs\n4,5\n6,3\n9,7\n# supply\n30,25\n# demand\n20\n15\n20",
        "# costs\nplant,customer,cost\n1,1,4\n1,2,6\n1,3,9\n2,1,5\n2,2,3\n2,3,7\n"
        "# plants\nplant,supply\n1,30\n2,25\n# customers\ncustomer,demand\n1,20\n2,15\n3,20",
        "# model\nShip,From,,To,,Unit Cost,,Nodes,,Net Flow,Supply/Demand\n"
        "0,1,Mill,3,Oslo,4,,1,Mill,0,-30\n0,1,Mill,4,Rome,6,,2,Port,0,-25\n0,1,Mill,5,Bern,9,,3,Oslo,0,20\n"
        "0,2,Port,3,Oslo,5,,4,Rome,0,15\n0,2,Port,4,Rome,3,,5,Bern,0,20\n0,2,Port,5,Bern,7",
    ],
    ids=["matrix", "bare numbers", "bare numbers, turned", "lists", "numbers beside names"],
)
def test_numbered_suppliers_and_customers(text, save, tmp_path):
    assert phflow.solve(phflow.read(save(text, tmp_path))).objective == LEAST


@pytest.mark.parametrize("names", ["Oslo,2,1.5", "u,v,w", "source,sink,hub", "2026-01-01,2026-01-02,later"])
def test_customers_may_have_any_names(names, tmp_path):
    network = phflow.read(as_folder("# t\n" + PIECES["table"].replace("Oslo,Rome,Bern", names), tmp_path))
    assert list(network.nodes.index) == ["Mill", "Port", *names.split(",")]
    assert phflow.solve(network).objective == LEAST


def test_costs_that_count_up_are_no_header(tmp_path):
    network = phflow.read(as_folder("# cost\n,Oslo,Rome,Bern\nMill,1,2,3\nPort,5,3,7\n{nodes}", tmp_path))
    assert list(costs_of(network).values()) == [1, 2, 3, 5, 3, 7]


def test_a_type_beside_a_numbered_node_is_no_margin(tmp_path):
    text = """
        # cost
        ,7,8
        5,1,2
        6,3,9
        # places
        Name,Type,Amount
        5,supply,4
        6,supply,1
        7,demand,2
        8,demand,3
    """
    assert phflow.read(as_folder(text, tmp_path)).nodes.supply.to_dict() == {"5": 4, "6": 1, "7": -2, "8": -3}


def test_two_stages_and_a_matrix_of_capacities(tmp_path):
    text = """
        # first leg
        ,East,West,Supply
        Mill,1,4,10
        # second leg
        Cost,Oslo,Rome
        East,1,2
        West,3,1
        Demand,4,6

        Route capacity,Oslo,Rome
        East,9,2
        West,9,9
    """
    assert phflow.solve(phflow.read(as_folder(text, tmp_path))).objective == 4 * 2 + 2 * 3 + 4 * 5


def test_beside_edges_and_nodes_other_sheets_count_only_if_they_add_a_key(tmp_path):
    text = """
        {edges}
        {nodes}
        # costs
        {table}
        # last year
        node,supply
        Mill,1
        # capacity
        from,to,value
        Mill,Oslo,5
    """
    with pytest.warns(phflow.InputWarning) as told:
        network = phflow.read(as_workbook(text, tmp_path))
    assert [str(warning.message) for warning in told] == [
        "sheet 'costs' is not used",
        "sheet 'last year' is not used",
    ]
    assert (network.nodes.supply.to_dict(), costs_of(network)) == (SUPPLY, COST)
    assert network.edges.capacity["Mill->Oslo"] == 5


@pytest.mark.parametrize(
    ("plants", "cost"),
    [
        ("plant,supply,production cost\nMill,30,1\nPort,25,2", LEAST + 30 + 50),
        ("plant,capacity,cost\nMill,60,0\nPort,60,10", 20 * 4 + 15 * 6 + 20 * 9),
        ("plant,capacity,fixed cost\nMill,60,100\nPort,60,90", 90 + 20 * 5 + 15 * 3 + 20 * 7),
    ],
)
def test_a_plant_with_a_cost_makes_what_pays(plants, cost, tmp_path):
    text = f"{{edges}}\n# plants\n{plants}\n# demand\nOslo,20\nRome,15\nBern,20"
    assert phflow.solve(phflow.read(as_folder(text, tmp_path))).objective == pytest.approx(cost)


def test_a_sheet_that_says_at_most_keeps_its_surplus(tmp_path):
    text = SHAPES["a plan below its costs"].replace("30,=,30", "30,<=,30").replace("25,=,25", "25,<=,40")
    assert phflow.solve(phflow.read(as_workbook(text, tmp_path))).objective == 20 * 4 + 15 * 3 + 20 * 7


def test_random_layouts_give_the_same_network_or_an_error(tmp_path_factory):
    """Some layouts use words that phflow does not know, or leave the signs open; most must be read."""
    verdicts = [verdict(seed, tmp_path_factory.mktemp("layout")) for seed in range(400)]
    assert verdicts.count("same") > 280


def test_the_public_cases(cli, monkeypatch):
    with shared("faults/files/expected.csv").open(encoding="utf-8") as stream:
        rows = [row for row in csv.DictReader(stream) if "--output" not in row["arguments"]]
    for row in rows:
        monkeypatch.chdir(shared("faults/files") / row["case"])
        status, report, _ = cli("solve", *shlex.split(row["arguments"]), "--json")
        if status == 2:
            assert row["or_message"] and re.search(row["or_message"], report["message"], re.I), row["case"]
        else:
            assert report["objective"] == pytest.approx(float(row["expected"]), rel=1e-5), row["case"]
