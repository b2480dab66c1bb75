"""Pictures, notebook views, and the page in a real browser."""

import itertools
import os
import re
import shutil
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from conftest import network_of, require
from families import random_network
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

import phflow
from phflow.display.layout import lay_out
from phflow.display.scene import EDGE_COLOURS, NODE_COLOURS

MARKUP = "</script><img src=x onerror=document.title='owned'>$^$"


@pytest.fixture
def ax():
    return Figure().subplots()


def edge_kinds(ax):
    kind_of = {colour: kind for kind, colour in EDGE_COLOURS.items()}
    return [
        kind_of[to_hex(patch.get_edgecolor())] for patch in ax.patches if isinstance(patch, FancyArrowPatch)
    ]


def hostile():
    return network_of({MARKUP: 2, "$^$": -2}, (MARKUP, "$^$", {"cost": 1, "id": MARKUP}), name=MARKUP)


def test_a_flow_marks_saturated_edges_and_shows_prices(ax):
    assert phflow.solve(phflow.example("parallel_edges")).plot(ax=ax) is ax
    assert edge_kinds(ax) == ["saturated", "used"]
    assert {"4/4", "3/9", "price 5"} <= {text.get_text() for text in ax.texts}


def words_overlap(ax):
    FigureCanvasAgg(ax.figure).draw()
    boxes = [text.get_window_extent().padded(-0.5) for text in ax.texts]
    return [(a, b) for a, b in itertools.combinations(boxes, 2) if a.overlaps(b)]


def grid_of_streets():
    """Five by five crossings, as crowded as Sioux Falls."""
    nodes = {f"x{k}": {"supply": 1000 - 25_000 * (k == 12), "position": divmod(k, 5)} for k in range(25)}
    pairs = [(k, k + 1) for k in range(25) if k % 5 < 4] + [(k, k + 5) for k in range(20)]
    data = {"cost": 12.5, "capacity": 9000}
    return network_of(nodes, *[(f"x{a}", f"x{b}", data) for pair in pairs for a, b in (pair, pair[::-1])])


@pytest.mark.parametrize(
    "make", [grid_of_streets, partial(random_network, 200), partial(random_network, 560)]
)
@pytest.mark.parametrize("inches", [(5, 4), (12, 12)])
def test_labels_keep_clear_of_each_other_on_any_axes(make, inches):
    for subject in (make(), phflow.solve(make())):
        ax = subject.plot(ax=Figure(inches, layout="constrained").subplots())
        assert len(ax.texts) > 15
        assert not words_overlap(ax)


def test_costs_are_drawn_and_thinned_labels_are_owned_up_to(ax):
    phflow.solve(phflow.example("parallel_edges")).plot(ax=ax)
    assert {"@1", "@5"} <= {text.get_text() for text in ax.texts}
    crowded = phflow.solve(random_network(560)).plot(ax=Figure().subplots())
    assert re.search(r"\d+ of 560 edges are labelled", " ".join(crowded.get_title().split()))


def test_a_cut_a_path_and_paths(ax):
    net = network_of(
        dict.fromkeys("sat", 0), ("s", "a", {"cost": 1, "capacity": 9}), ("a", "t", {"capacity": 2})
    )
    net.add_edge("s", "t", cost=3, capacity=1)
    assert edge_kinds(phflow.maximum_flow(net, "s", "t").plot(ax=ax)) == ["used", "cut", "cut"]
    assert edge_kinds(phflow.shortest_path(net, "s", "t").plot(ax=Figure().subplots())) == [
        "path",
        "path",
        "idle",
    ]
    bands = phflow.maximum_flow(net, "s", "t").plot("paths", Figure().subplots())
    assert [text.get_text() for text in bands.get_legend().get_texts()] == ["2: s → a → t", "1: s → t"]


def test_a_transportation_problem_stands_in_two_columns(ax):
    costs = pd.DataFrame(
        np.arange(6).reshape(2, 3), ["Northern plant", "Oslo"], ["Oslo", "Rome", "Copenhagen"]
    )
    phflow.solve(phflow.transportation(costs, [5, 5], [1, 2, 3])).plot(ax=ax)
    x, y = np.array([patch.center for patch in ax.patches if isinstance(patch, Circle)]).T
    assert x[0] == x[1] < x[2] == x[3] == x[4]
    assert y[2] > y[3] > y[4]
    assert {"Northern plant", "Copenhagen"} <= {text.get_text() for text in ax.texts}
    assert not words_overlap(ax)


def test_parallel_edges_opposite_edges_and_loops_lie_apart():
    network = network_of({"a": 0, "b": 0}, *[("a", "b", {}), ("b", "a", {}), ("a", "a", {})] * 2)
    middles = lay_out(network._network_data).along(0.5)
    assert np.linalg.norm(middles[:, None] - middles, axis=2)[np.triu_indices(6, 1)].min() > 20


def test_the_cut_of_an_infeasible_network(ax):
    network = phflow.example("bottleneck")
    with pytest.raises(phflow.InfeasibleError) as caught:
        phflow.solve(network)
    phflow.plot(network, ax=ax, error=caught.value)
    assert edge_kinds(ax) == ["plain", "plain", "limiting"]
    assert [
        to_hex(p.get_facecolor()) == NODE_COLOURS["short"] for p in ax.patches if isinstance(p, Circle)
    ] == [False] * 3 + [True]


def test_stocks_over_time_and_convergence():
    stocks = phflow.solve(phflow.example("rising_price")).plot("stock", Figure().subplots())
    assert [line.get_ydata()[-1] for line in stocks.lines] == pytest.approx([0, 6], abs=1e-5)
    gaps = phflow.compare(phflow.example("two_congested_roads")).plot(Figure().subplots())
    assert [line.get_label() for line in gaps.lines] == ["lp", "direct", "adjoint"]
    assert gaps.lines[2].get_ydata()[-1] < 1e-6 < gaps.lines[2].get_ydata()[0]


def test_a_large_network_gets_a_summary(ax):
    result = phflow.solve(random_network(4000), engine="arrays")
    assert "4,000 edges" in result.plot(ax=ax).get_title()
    assert len(ax.patches) == 15
    assert "the 30 largest of 4000 flows" in result._repr_html_()


def test_ids_stay_text_in_pictures_and_notebooks(ax):
    network = hostile()
    network.plot(ax).figure.savefig(os.devnull, format="png")  # "$^$" is not a valid formula
    for subject in (network, phflow.solve(network)):
        view = subject._repr_html_()
        assert "<svg" in view
        assert "<img" not in view
        assert "&lt;img" in view
    assert phflow.compare(network)._repr_html_().count("<tr>") == 4


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    require(program and driver and find_spec("selenium"), "Chromium with its driver and selenium")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    quiet = "disable-gpu disable-quic no-first-run disable-background-networking"
    quiet += " disable-component-update disable-sync"
    for flag in [
        "headless",
        *quiet.split(),
        *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def drawn(browser, method, selector, attribute="textContent"):
    found = browser.find_elements("css selector", f'[data-method="{method}"] {selector}')
    return [element.get_attribute(attribute) for element in found]


def slide(browser, method, *keys):
    from selenium.webdriver import Keys

    browser.find_element("css selector", f'[data-method="{method}"] input').send_keys(
        *(getattr(Keys, key) for key in keys)
    )


def test_the_slider_steps_through_projections_and_pivots(browser, cli, tmp_path):
    page = tmp_path / "page.html"
    assert cli("compare", "example:paper", "--html", page, "--start", "4,2,3,2,0,1,0")[0] == 0
    assert not re.search(r"https?:|src=|href=|url\(", page.read_text("utf-8"))
    browser.get(page.as_uri())
    optimal, figure = (
        ["4/4", "0/4", "3/3", "0/2", "2/3", "1/3", "0/1"],
        ["4/4", "2/4", "3/3", "2/2", "0/3", "1/3", "0/1"],
    )
    for method in ("adjoint", "simplex"):
        assert drawn(browser, method, ".label") == optimal
        slide(browser, method, "HOME", "RIGHT")
        assert drawn(browser, method, ".label") == figure
        assert drawn(browser, method, ".edge", "color")[3] == EDGE_COLOURS["saturated"]
    assert drawn(browser, "adjoint", ".edge", "data-mark") == ["", "less", "", "less", "more", "", ""]
    assert "enters" in drawn(browser, "simplex", ".caption")[0]
    assert drawn(browser, "lp", ".label") == optimal
    assert drawn(browser, "lp", ".cost")[:2] == ["@1", "@4"]
    assert "A w = b" in browser.find_element("tag name", "body").text
    assert not browser.get_log("browser")


def test_one_slider_moves_all_methods_through_time(browser, tmp_path):
    phflow.compare(phflow.example("rising_price")).write_html(page := tmp_path / "page.html")
    browser.get(page.as_uri())
    assert drawn(browser, "direct", ".label") == ["2/2"]
    slide(browser, "lp", "END")
    assert drawn(browser, "direct", ".label") == ["0/2"]
    assert drawn(browser, "adjoint", ".note") == ["stock 0", "stock 6"]


def test_ids_stay_text_on_the_page(browser, tmp_path):
    phflow.compare(hostile(), ["lp", "simplex"]).write_html(page := tmp_path / "page.html")
    browser.get(page.as_uri())
    slide(browser, "simplex", "HOME")
    assert not browser.find_elements("tag name", "img")
    assert browser.find_element("tag name", "h1").text == MARKUP
    assert drawn(browser, "simplex", ".label") == ["(∞, 1)"]
