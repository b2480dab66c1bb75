"""JSON, DIMACS and TNTP: what is written is read back, and damage gives an InputError."""

import contextlib
import gzip
import io
import json
import math
import subprocess
import sys
import warnings
import zipfile

import openpyxl
import pytest
from conftest import ROOT, shared
from hypothesis import given, settings
from hypothesis import strategies as st

import phflow

DIMACS = "c two routes\np min 3 3\nn 1 4\nn 3 -4\na 1 2 0 3 1\na 2 3 0 -1 1\na 1 3 0 9 5\n"
ROADS = """<NUMBER OF ZONES> 3\n<NUMBER OF NODES> 5\n<FIRST THRU NODE> 4
<NUMBER OF LINKS> 4\n<END OF METADATA>
~ tail head capacity length time b power speed toll type ;
1 3 1 1 0 0 0 0 0 1 ;\n3 2 1 1 0 0 0 0 0 1 ;\n1 4 2 10 1 1 2 0 7 1 ;\n4 2 1 0 2 0.5 0 0 0 1;\n"""
TRIPS = "<NUMBER OF ZONES> 3\n<TOTAL OD FLOW> 12\n<END OF METADATA>\nOrigin 1\n 1 : 5; 2 : 6.0;\n 3 : 1;\n"
TABLE = "from;to;cost;capacity\na;b;1,5;4\na;b;5;\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]

ids = st.integers(-5, 10**20) | st.text(min_size=1, max_size=4)
numbers = st.floats(-1e30, 1e30) | st.integers(-99, 99)
amounts = st.floats(0, 1e30)
series = st.lists(st.integers(0, 50), min_size=1, max_size=3, unique=True).flatmap(
    lambda times: st.fixed_dictionaries(
        {
            "times": st.just(sorted(times)),
            "values": st.tuples(*[numbers] * len(times)),
            "interpolation": st.sampled_from(["linear", "step"]),
        }
    )
)


@st.composite
def networks(draw, rich):
    node_data = {"supply": numbers, "position": st.tuples(numbers, numbers)}
    edge_data = {"cost": numbers, "capacity": amounts, "lower": st.floats(-1e30, 0) | st.just(-math.inf)}
    if rich:
        stock = st.fixed_dictionaries({}, optional={"initial": amounts, "final": amounts, "leak": amounts})
        node_data |= {
            "supply": numbers | series,
            "reservoir": stock,
            "input": st.fixed_dictionaries({}, optional={"cost": series}),
        }
        square = st.fixed_dictionaries({"coefficient": amounts, "power": st.just(2)})
        edge_data |= {
            "cost": numbers | series,
            "gain": amounts,
            "transit": st.integers(0, 3),
            "congestion": square,
        }
    network = phflow.Network(draw(st.text(max_size=4)), horizon=9 if rich else None)
    nodes = draw(st.lists(ids, min_size=1, max_size=4, unique=True))
    for node in nodes:
        network.add_node(node, **draw(st.fixed_dictionaries({}, optional=node_data)))
    for edge in draw(st.lists(ids, max_size=4, unique=True)):
        ends = draw(st.sampled_from(nodes)), draw(st.sampled_from(nodes))
        network.add_edge(
            *ends,
            id=edge if draw(st.booleans()) else None,
            **draw(st.fixed_dictionaries({}, optional=edge_data)),
        )
    return network


def contents(network):
    store = network._assembly.flat()
    return network.name, network.horizon, list(store.node_records()), list(store.edge_records())


@pytest.mark.parametrize(
    ("name", "rich"), [("n.json", True), ("n.json.gz", False), ("n.min", False), ("n.min.gz", False)]
)
@given(data=st.data())
@pytest.mark.filterwarnings("ignore:.*its end values hold outside")
def test_what_is_written_is_read_back(tmp_path, name, rich, data):
    network = data.draw(networks(rich))
    phflow.write(network, tmp_path / name)
    assert contents(phflow.read(tmp_path / name)) == contents(network)


def test_format_1_with_every_key_opens_whole(tmp_path):
    """This file stands for all that users have saved. Add to it; never change it."""
    saved = ROOT / "tests" / "saved" / "format_1.json"
    phflow.write(phflow.read(saved), again := tmp_path / "again.json")
    assert json.loads(again.read_text()) == json.loads(saved.read_text())


@pytest.mark.parametrize(("name", "objective"), [("time", 9), ("commodities", 22), ("question", 410)])
def test_the_keys_of_the_second_release_open_whole(name, objective, tmp_path):
    saved = ROOT / "tests" / "saved" / f"format_1_71c2d27_{name}.json"
    phflow.write(network := phflow.read(saved), again := tmp_path / "again.json")
    assert json.loads(again.read_text()) == json.loads(saved.read_text())
    assert phflow.solve(network, step=network.horizon and 1).objective == pytest.approx(objective)


def test_a_writer_refuses_what_its_format_cannot_hold(tmp_path):
    with pytest.raises(phflow.InputError, match="DIMACS cannot hold a gain"):
        phflow.write(phflow.example("leaking_pipe"), tmp_path / "n.min")
    network = phflow.example()
    network.add_edge("1", "2", congestion=lambda x: x * x)
    with pytest.raises(phflow.InputError, match="edge '1' to '2' has a Python function"):
        phflow.write(network, tmp_path / "n.json")
    assert not list(tmp_path.iterdir())


def workbook_bytes():
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in (["from", "to", "cost"], ["a", "b", 2]):
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


SAMPLES = {
    "json": (ROOT / "tests" / "saved" / "format_1.json").read_bytes(),
    "parts": (ROOT / "data" / "tower.json").read_bytes(),
    "dimacs": b'c phflow {"node": 1, "id": "x"}\n' + DIMACS.encode(),
    "gzip": gzip.compress(DIMACS.encode(), mtime=0),
    "tntp": ROADS.encode(),
    "csv": TABLE.encode(),
    "transportation": b",x,y,supply\np,1,2,5\nq,3,,5\ndemand,6,4,\n",
    "xlsx": workbook_bytes(),
}
SCRAPS = [
    b"",
    b"\n",
    b'"',
    b",",
    b";",
    b"-",
    b"0",
    b"1e999",
    b"nan",
    b"null",
    b"[]",
    b"{}",
    b"true",
    b"\x00",
    b"\xff\xfe",
    b"9" * 30,
    b".",
]


def read_or_refuse(path, **options):
    with contextlib.suppress(phflow.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", phflow.InputWarning)
        assert isinstance(phflow.read(path, **options), phflow.Network)


@pytest.mark.parametrize("kind", SAMPLES)
@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(0, 10**6), st.sampled_from([0, 1, 2, 5, 10**6]), st.sampled_from(SCRAPS)),
        min_size=1,
        max_size=3,
    )
)
def test_a_damaged_file_gives_no_other_exception(file, kind, damage):
    content = SAMPLES[kind]
    for place, length, scrap in damage:
        start = place % (len(content) + 1)
        content = content[:start] + scrap + content[start + length :]
    read_or_refuse(
        file(content), **{"trips": file(TRIPS, "trips"), "destination": 2} if kind == "tntp" else {}
    )


def places(value, path=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    return [path, *(place for key, child in children for place in places(child, (*path, key)))]


@pytest.mark.parametrize("kind", ["json", "parts"])
def test_a_value_of_the_wrong_type_anywhere_gives_no_other_exception(file, kind):
    for *parents, key in places(json.loads(SAMPLES[kind]))[1:]:
        for wrong in (None, True, "x", -1, 0.5, [], [[]], {}, {"x": {}}):
            document = inner = json.loads(SAMPLES[kind])
            for parent in parents:
                inner = inner[parent]
            inner[key] = wrong
            read_or_refuse(file(json.dumps(document)))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_and_line_ends(file, encoding, line_end):
    def saved(content, name):
        return file(content.replace("\n", line_end).encode(encoding), name)

    assert phflow.solve(phflow.read(saved("c Köln\n" + DIMACS, "d"))).objective == 11
    assert list(phflow.read(saved('{"nodes": [{"id": "Köln"}],\n"edges": []}', "j")).nodes.index) == ["Köln"]
    assert len(phflow.read(saved(ROADS, "r"), trips=saved(TRIPS, "t"), destination=2).edges) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DIMACS.replace("3 3", "3 4"), "line 2 declares 4 arcs, but the file has 3; is it truncated"),
        (DIMACS[:-5], "line 7: expected 5 numbers"),
        (DIMACS.replace("a 2 3", "a 2 4"), "line 6: unknown node 4"),
        (DIMACS.replace("9 5", "9 nan"), "line 7: cost is NaN"),
        (DIMACS + "n 1 4\n", "line 8: duplicate supply for node 1"),
        (DIMACS + "x 1\n", "line 8: not a DIMACS line"),
        (DIMACS.replace("min", "max"), "line 2: expected 'p min"),
        # With the time in it, this test's name could differ between the processes that share the tests.
        (gzip.compress(DIMACS.encode(), mtime=0)[:-9], "damaged or truncated"),
        ('{"nodes": [{"id": "a"}],\n "edges": [', "line 2, column 12: .* truncated"),
        ('{"nodes": [{"id": "a", "supply": NaN}], "edges": []}', r"nodes\[0\]: node 'a': supply is NaN"),
        ('{"nodes": [{"id": "a", "suply": 1}], "edges": []}', "did you mean 'supply'"),
        ('{"nodes": [{"id": "a", "supply": 1, "supply": 2}], "edges": []}', "'supply' occurs twice"),
        ('{"nodes": [], "edges": [{"from": "a", "to": "b"}]}', r"edges\[0\]: edge 'a->b': unknown node 'a'"),
        ('{"format": 2, "nodes": [], "edges": []}', "reads format 1, but the file has format 2"),
        (
            '{"parts": {"p": {"copies": [{"name": "q", "part": "p"}]}}, "copies": []}',
            "contains itself",
        ),
        (" \n", "the file is empty"),
    ],
)
def test_errors_name_the_file_and_the_place(file, content, message):
    with pytest.raises(phflow.InputError, match=rf"network\.txt: .*{message}"):
        phflow.read(file(content))


def test_the_published_malformed_file():
    with pytest.raises(phflow.InputError, match="declares 5 arcs, but the file has 6"):
        phflow.read(shared("instances/malformed/arc_count_testGraph1.txt"))


def test_both_conventions_for_no_capacity(file):
    arcs = "p min 2 5\na 1 2 0 -1 0\na 1 2 -9 -10 0\na 1 2 5 4 0\na 1 2 0 0 0\n  a\t1  2 -9 -2 0 "
    with pytest.warns(phflow.InputWarning, match="line 4"):
        assert phflow.read(file(arcs)).edges.capacity.tolist() == [math.inf] * 3 + [0, -2]


def test_tntp(file):
    """Six trips avoid zone 3. They take 1 + (x/2)² and then 2 (1 + 0.5)."""
    roads = file(ROADS, "town_net.tntp")
    with pytest.raises(phflow.InputError, match="--trips"):
        phflow.read(roads, destination=2)
    trips = file(TRIPS, "town_trips.tntp")
    file("Node X Y ;\n1 0.5 2 ;\n", "town_node.tntp")

    def cost(**options):
        return phflow.solve(phflow.read(roads, destination=2, **options), "direct").objective

    assert phflow.read(roads, destination=2).nodes.position[1] == [0.5, 2]
    assert cost() == pytest.approx(6 + 6**3 / 12 + 18)
    assert cost(objective="system") == pytest.approx(6 * (10 + 3))
    assert cost(toll_weight=2, distance_weight=0.1) == pytest.approx(cost() + 6 * 15)
    with pytest.raises(phflow.InputError, match=r"largest destinations are 2 \(6 trips\), 3 \(1 trips\)"):
        phflow.read(roads, destination=4)
    # The one trip to zone 3 joins them.
    assert phflow.read(roads).trips.to_numpy().tolist() == [[1, 1, 5], [1, 2, 6], [1, 3, 1]]
    trips.write_text(TRIPS.removesuffix(" 3 : 1;\n"))
    with pytest.raises(phflow.InputError, match=r"town_trips\.tntp: <TOTAL OD FLOW> is 12.*truncated"):
        cost()


@pytest.mark.parametrize("name", ["town_trips.tntp.gz", "TOWN_Trips.TNTP", "town_trip.tntp"])
def test_trips_are_found_however_they_are_spelt(file, name):
    file(gzip.compress(TRIPS.encode()) if name.endswith(".gz") else TRIPS, name)
    assert phflow.read(file(ROADS, "Town_net.tntp"), destination=2).nodes.supply[2] == -6


def test_nodes_that_only_the_header_claims_are_left_out(file):
    with pytest.warns(phflow.InputWarning, match="declares 49,000,000 nodes"):
        network = phflow.read(file("p min 49000000 1\nn 7 2\nn 48999999 -2\na 7 48999999 0 5 3\n"))
    assert (list(network.nodes.index), phflow.solve(network).objective) == ([7, 48_999_999], 6)
    file(TRIPS, "town_trips.tntp")
    roads = file(ROADS.replace("NODES> 5", "NODES> 49000000"), "town_net.tntp")
    assert len(phflow.read(roads, destination=2).nodes) <= 5


def test_a_read_only_file_is_never_replaced(file, cli):
    network, kept = phflow.example(), file("mine", "kept.json")
    kept.chmod(0o444)
    for write in (lambda: phflow.write(network, kept), lambda: phflow.solve(network).write(kept)):
        with pytest.raises(phflow.InputError, match="read-only"):
            write()
    assert cli("solve", "example:paper", "--output", kept)[0] == 2
    assert kept.read_text() == "mine"


def zip_bomb():
    stream = io.BytesIO(workbook_bytes())
    with zipfile.ZipFile(stream, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * (64 << 20))
    return stream.getvalue()


def doubling_parts():
    parts = {f"p{k}": {"copies": [{"name": "c{i}", "part": f"p{k + 1}", "count": 2}]} for k in range(45)}
    return json.dumps(
        {"parts": parts | {"p45": {"nodes": [{"id": 1}]}}, "copies": [{"name": "c", "part": "p0"}]}
    )


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory by RLIMIT_AS")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "p min 1000000000000 1\na 1 2 0 1 1\n", "above the limit"),
        (lambda: ROADS.replace("NODES> 5", "NODES> 1000000000000"), "above the limit"),
        (lambda: gzip.compress(b"c " * (8 << 20)) * 1000, "expands to more than"),
        (zip_bomb, "expands to more than"),
        (lambda: '{"nodes": ' + "[" * 100_000 + "]" * 100_000 + "}", "nested"),
        (doubling_parts, "limited to"),
    ],
    ids=["dimacs header", "tntp header", "gzip", "workbook", "nesting", "parts"],
)
def test_absurd_input_is_refused_under_a_gigabyte(file, make, message):
    capped = "import resource, runpy; resource.setrlimit(resource.RLIMIT_AS, (1 << 30,) * 2)"
    capped += "; runpy.run_module('phflow')"
    run = subprocess.run(
        [sys.executable, "-c", capped, "solve", file(make())], capture_output=True, text=True
    )
    assert run.returncode == 2
    assert message in run.stderr
