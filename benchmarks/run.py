"""phflow beside its peers, on the same inputs in one run. Answers must agree; ratios are printed.

    python benchmarks/run.py [SUITE ...]

It needs Linux and the `bench` extra. Public instances are read from ../shared/instances, or from
$PHFLOW_SHARED/instances; without them, seeded random networks stand in.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import families
import peers
import questions as asked
import roads
from measuring import apart, measure, require_agreement, show, show_ratio

import phflow
from phflow.checks.flow import check_flow
from phflow.discretization.mesh import landmarks_of

ROOT = Path(__file__).resolve().parent.parent
DIMACS = Path(os.environ.get("PHFLOW_SHARED", ROOT.parent / "shared"), "instances", "dimacs")
LARGE = ("netgen_8_14a.min.gz", "stndrd45.net.gz", "goto_8_11a.min.gz", "road_flow_01_DC_a.min.gz")
SMALL = partial(families.random_network, 560)  # for warming up: just enough to take the arrays engine
PROGRAMS = [name for name, program in (("cbc", "cbc"), ("glpk", "glpsol")) if shutil.which(program)]
IPOPTS = ["casadi", *["cyipopt"] * bool(find_spec("cyipopt")), *["ipopt"] * bool(shutil.which("ipopt"))]
sys.path.append(str(ROOT / "models"))


def solved(network, method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", phflow.LimitWarning)
        return phflow.solve(network, method, **options).objective


def ours(method, **options):
    return partial(solved, method=method, **options)


def as_graph(make):
    return make().to_networkx()


def instance(name, edges):
    return (
        (name, partial(phflow.read, DIMACS / name))
        if (DIMACS / name).exists()
        else (f"random {edges}", partial(families.random_network, edges))
    )


def side_by_side(label, make, contenders, small=SMALL, tolerance=1e-6):
    results = {}
    for name, work in contenders.items():
        inputs = (
            (partial(as_graph, make), partial(as_graph, small)) if work is peers.networkx else (make, small)
        )
        results[name] = measure(*inputs, work)
    require_agreement(results, tolerance)
    show(label, results)
    return results


def linear():
    contenders = {
        "default": ours(None),
        "lp Pyomo": ours("lp", engine="pyomo"),
        "adjoint Pyomo": ours("adjoint", engine="pyomo"),
        "script": partial(peers.pyomo_script, presolve="choose"),
        "script without presolve": partial(peers.pyomo_script, presolve="off"),
        "adjoint": ours("adjoint"),
        "OR-Tools": peers.or_tools,
        "LEMON": peers.lemon,
        "networkx": peers.networkx,
    }
    runs = [side_by_side(*instance(name, 10_000 * (k + 1)), contenders) for k, name in enumerate(LARGE)]
    show_ratio("default", ["OR-Tools"], runs, 1.0)
    show_ratio("default", ["LEMON"], runs)
    show_ratio("default", ["networkx"], runs)
    show_ratio("adjoint", ["default"], runs, 3)
    show_ratio("lp Pyomo", ["script"], runs, 0.4)
    show_ratio("lp Pyomo", ["script", "script without presolve"], runs, 0.4)
    show_ratio("adjoint Pyomo", ["lp Pyomo"], runs, 3)


def edited():
    """Edited linear models. Each is solved once, since a second solve would start from the first."""
    side, grid = families.with_side_constraints, families.grid_with_voltage_law
    inputs = {"voltage law, 450 buses": partial(grid, 450)}
    inputs["20 side constraints, random 16000"] = partial(side, partial(families.random_network, 16_000), 20)
    for name, make in (instance(name, 20_000) for name in LARGE[1:]):
        inputs[f"a side constraint, {name}"] = partial(side, make, 1)
    contenders = {"solve(model)": ours(None), "Pyomo's HiGHS": peers.pyomo_highs}
    for label, make in inputs.items():
        run = {name: measure(make, partial(grid, 3), work, repeats=1) for name, work in contenders.items()}
        require_agreement(run)
        show(label, run)
        show_ratio("solve(model)", ["Pyomo's HiGHS"], [run], 1.2)


def direct():
    contenders = {"direct": ours("direct", solver="casadi")}
    scripts = {
        "plain script": partial(peers.dae_script, tuned=False),
        "tuned script": partial(peers.dae_script, tuned=True),
    }
    runs = [side_by_side(*instance("netgen_8_08a.min", 2048), contenders | scripts, tolerance=1e-5)]
    for script in scripts:
        show_ratio("direct", [script], runs, 0.1)
    side_by_side(*instance(LARGE[-1], 8192), contenders | {"lp": ours("lp")})


def convex():
    contenders = {
        "adjoint": ours("adjoint"),
        "lp": ours("lp"),
        "Ipopt": peers.ipopt_on_arrays,
        "PIQP": peers.piqp_on_arrays,
    }
    in_pyomo = {
        "adjoint Pyomo": ours("adjoint", engine="pyomo"),
        "lp Pyomo": ours("lp", engine="pyomo"),
        "direct": ours("direct", solver="casadi"),
    }
    for edges, target in ((2000, None), (8192, 1.0), (32_768, 0.25)):
        make = partial(families.random_network, edges, power=2)
        run = side_by_side(
            f"{edges} edges", make, contenders | (in_pyomo if edges <= 8192 else {}), partial(SMALL, power=2)
        )
        show_ratio("adjoint", ["Ipopt", "PIQP"], [run], target)


def probed_daily_network(jumps):
    """Its functions of time are probed once, whichever method comes first, so that is not timed."""
    network = families.daily_network(jumps)
    landmarks_of(network._network_data)
    return network


def over_time():
    """Each method at falling tolerances; its time at a true error of 1e-5 is interpolated between them."""
    import numpy as np
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for ax, jumps in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        make, small, title = (
            partial(probed_daily_network, jumps),
            partial(phflow.example, "leaking_tank"),
            ("smooth data", "data with jumps")[jumps],
        )
        truth, needed = solved(make(), "direct", solver="casadi", tolerance=2e-7), {}
        for method in ("lp", "direct", "adjoint"):
            options = {"solver": "casadi"} if method == "direct" else {"engine": "arrays"}
            runs = []
            for tolerance in (1e-2, 1e-3, 1e-4, 1e-5, 2e-6):
                runs.append(measure(make, small, ours(method, tolerance=tolerance, **options)))
                if abs(runs[-1].value / truth - 1) < 4e-6:
                    break
            seconds, errors = np.array([(run.seconds, abs(run.value / truth - 1)) for run in runs]).T
            ax.loglog(seconds, errors, "o-", label=method)
            falling = np.minimum.accumulate(errors)[::-1]
            needed[method] = np.exp(
                np.interp(np.log(1e-5), np.log(falling), np.log(seconds[::-1]), left=np.inf)
            )
            print(
                f"  {title}, {method}:",
                ", ".join(f"{e:.1e} in {s:.3g} s" for s, e in zip(seconds, errors, strict=True)),
                flush=True,
            )
        ratio = min(needed["direct"], needed["adjoint"]) / needed["lp"]
        print(
            f"=> {title}, at 1e-5: better pHS method / lp: time {ratio:.2g} (target 0.1 on smooth data)",
            {m: f"{s:.3g} s" for m, s in needed.items()},
        )
        ax.set(title=title, xlabel="seconds")
        ax.set_xticks(ticks := [0.2, 0.5, 1, 2, 5], map(str, ticks))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.axhline(1e-5, color="grey", linestyle=":")
    figure.axes[0].set_ylabel("true relative error")
    figure.axes[0].legend(frameon=False)
    figure.savefig(ROOT / "docs" / "error_against_time.png", dpi=110)


def dispatch_for(tool, hours, option="plain"):
    data = families.dispatch(hours=hours, option=option)
    return peers.pypsa_network(data) if tool == "PyPSA" else families.dispatch_network(data)


def year():
    """Hourly dispatch at ten buses: a year beside PyPSA, a month with each option, and by each method."""

    def beside_pypsa(hours, option="plain", **contenders):
        runs = {
            name: measure(partial(dispatch_for, name, hours, option), partial(dispatch_for, name, 48), work)
            for name, work in (contenders | {"PyPSA": peers.pypsa_cost}).items()
        }
        require_agreement(runs, 1e-8)
        show(f"{hours} hours, {option}", runs)
        return runs

    tenth, whole = (beside_pypsa(hours, phflow=ours(None)) for hours in (876, 8760))
    show_ratio("phflow", ["PyPSA"], [whole], 0.75)
    print(f"=> ten times the hours: time {whole['phflow'].seconds / tenth['phflow'].seconds:.1f} (target 15)")
    for option in ("cyclic", "final_value", "ramp", "two_way"):
        beside_pypsa(720, option, phflow=ours(None, step=1))
    methods = {method: ours(method) for method in ("lp", "direct", "adjoint")}
    methods |= {f"{method}, legendre2": ours(method, scheme="legendre2") for method in ("direct", "adjoint")}
    beside_pypsa(720, **methods)


def proof(count=1000):
    """Seeded networks with listed data: the bound against a feasible flow on a fine grid, by a script."""
    sys.path.append(str(ROOT / "tests"))
    import random_networks

    above, limits, seconds = [], [], []
    for seed in range(count):
        convex = seed % 5 == 4
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = phflow.solve(random_networks.network(seed, convex=convex))
        fine = random_networks.fine_optimum(seed, 8 if convex else 16, convex=convex)
        above += [seed] * (not result.bound <= fine + 1e-8 * abs(fine))
        limits += [seed] * (result.status != "optimal")
        seconds.append(result.seconds)
        if result.seconds > 10 or seed in above + limits:
            print(f"seed {seed}: {result.status} in {result.seconds:.0f} s", flush=True)
    print(f"=> of {count}, the bound is above the fine optimum on {above} (target: none)")
    print(f"=> not optimal: {limits} (target: two in a thousand)")
    print(f"=> seconds: median {sorted(seconds)[count // 2]:.2g}, longest {max(seconds):.3g}")


def public(folder, name, stand_in):
    path = DIMACS.parent / folder / name
    return (name, partial(phflow.read, path)) if path.exists() else (f"made up in place of {name}", stand_in)


def traffic():
    """User equilibria, on one core."""
    cores, small = os.sched_getaffinity(0), partial(roads.city, 6, 10)
    os.sched_setaffinity(0, {min(cores)})
    towns = {"SiouxFalls": (5, 24), "Anaheim": (15, 38), "Barcelona": (25, 90)}
    inputs = [public("tntp", f"{name}_net.tntp", partial(roads.city, *size)) for name, size in towns.items()]
    runs = []
    for name, make in inputs:
        theirs = (partial(roads.for_aequilibrae, each) for each in (make, small))
        runs.append({"AequilibraE": measure(*theirs, roads.by_aequilibrae)})
        for tolerance in (1e-6, 1e-10):
            runs[-1][f"to {tolerance:g}"] = measure(make, small, ours(None, tolerance=tolerance))
        require_agreement(runs[-1], 1e-5)
        show(name, runs[-1])
    show_ratio("to 1e-06", ["AequilibraE"], runs, 0.1)
    grids = [(f"a grid with {zones} zones", partial(roads.city, 40, zones)) for zones in (90, 283)]
    twice = [(f"{name}, doubled", partial(roads.doubled, make)) for name, make in (*inputs, grids[-1])]
    for name, make in (*grids, *twice):
        seconds, megabytes, paths = apart(roads.stats, make)
        print(f"  {name}: to 1e-10 {seconds:.3g} s, {paths:,} paths, {megabytes:.0f} MB above the network")
    os.sched_setaffinity(0, cores)


def commodities():
    small, contenders = partial(roads.freight, 6, 10), {"lp": ours(None), "HiGHS by edges": roads.by_edges}
    for name, size in (("planar100", (10, 33)), ("grid7", (20, 20))):
        run = side_by_side(*public("commodities", name, partial(roads.freight, *size)), contenders, small)
        show_ratio("lp", ["HiGHS by edges"], [run], 0.25)
    side_by_side(
        *public("commodities", "planar500", partial(roads.freight, 22, 60)), {"lp": ours(None)}, small
    )


def questions():
    """Maximum flows, assignments and a sweep, on one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    contenders = {
        "phflow": asked.maximum_flow,
        "OR-Tools": peers.or_tools_maximum_flow,
        "OR-Tools with an edge back": peers.or_tools_circulation,
        "SciPy": peers.scipy_maximum_flow,
    }
    inputs = [
        instance(name, 10_000 * (k + 1)) for k, name in enumerate(LARGE) if not name.startswith("stndrd")
    ]
    for kind, prepare in (
        ("with costs", lambda make: make),
        ("without", lambda make: partial(asked.without_costs, make)),
    ):
        runs = [
            side_by_side(f"maximum flow {kind}, {name}", prepare(make), contenders) for name, make in inputs
        ]
        show_ratio("phflow", ["OR-Tools"], runs, 1.0)
        show_ratio("phflow", ["OR-Tools with an edge back"], runs, 1.0)
        show_ratio("phflow", ["SciPy"], runs, 2.0 if kind == "without" else None)
    contenders = {"phflow": asked.assignment, "SciPy": peers.scipy_assignment}
    for table, more in ((asked.costs, {"OR-Tools": peers.or_tools_assignment}), (asked.distances, {})):
        label = f"assignment, 1,000 by 1,000 {table.__name__}"
        run = side_by_side(label, partial(table, 1000), contenders | more, partial(table, 30), 1e-12)
        for peer, target in [("SciPy", 2.0), *[("OR-Tools", 1.0)] * bool(more)]:
            show_ratio("phflow", [peer], [run], target)
    name, make = instance(LARGE[0], 100_000)
    contenders = {"phflow": asked.closures, "OR-Tools": peers.or_tools_closures}
    busiest = partial(asked.with_busiest, make, 60), contenders, partial(asked.with_busiest, SMALL, 2)
    show_ratio("phflow", ["OR-Tools"], [side_by_side(f"60 closures, {name}", *busiest, 1e-14)], 0.5)
    os.sched_setaffinity(0, cores)


def as_facilities(data):
    """The network is made inside the measurement, as the script's model is."""
    return solved(families.facility_network(data), None)


def facilities():
    contenders = {
        "default": as_facilities,
        "tight script": peers.facility_script,
        "script with one link a site": partial(peers.facility_script, tight=False),
    }
    cap41, small = DIMACS.parent / "facilities" / "cap41.txt", partial(families.random_facilities, 3, 5)
    inputs = {"cap41": partial(families.read_facilities, cap41)} if cap41.exists() else {}
    for sites, customers, room in ((25, 50, 3), (30, 100, 3), (30, 100, 100), (60, 200, 100)):
        make = partial(families.random_facilities, sites, customers, room=room)
        inputs[f"{sites} sites, {customers} customers, {room} times the capacity needed"] = make
    runs = [side_by_side(label, make, contenders, small) for label, make in inputs.items()]
    if cap41.exists():
        print(f"=> cap41 costs {runs[0]['default'].value:.3f}")
        show_ratio("default", ["tight script"], runs[:1], 1.0)
    show_ratio("default", ["tight script"], runs[-4:])
    show_ratio("default", ["script with one link a site"], runs[-4:])


def hard_model():
    return families.with_hard_choice(phflow.build(phflow.example()))


def overrun(make, method, limit, options):
    """The seconds by which a call ends after its time limit, and how it ends."""
    phflow.compare(phflow.example("leaking_tank"), tolerance=1e-2)  # loads the libraries
    problem = make()
    getattr(problem, "_columns", None)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phflow.LimitWarning)
        try:
            ending = phflow.solve(problem, method, time_limit=limit, **options).status
        except phflow.SolverError:
            ending = "no answer"
    return time.perf_counter() - began - limit, ending


def built(make, *arguments):
    return phflow.build(make(), *arguments)


def limits():
    large, curved = (
        partial(families.random_network, 100_000),
        partial(families.random_network, 40_000, power=2),
    )
    timed = partial(families.daily_network, True, edges=400)
    routes = {
        "LEMON, a million edges": (partial(families.random_network, 1_000_000), "lp", {}),
        "HiGHS, 400,000 edges": (partial(families.random_network, 400_000), "lp", {"solver": "highs"}),
        "lp on Pyomo": (large, "lp", {"engine": "pyomo"}),
        "a built model": (partial(built, large), None, {}),
        "simplex": (large, "simplex", {}),
        "direct, linear": (large, "direct", {"solver": "casadi"}),
        **{f"{method}, convex": (curved, method, {}) for method in ("lp", "adjoint")},
        **{
            f"Ipopt by {route}": (partial(curved.func, 16_000, power=2), "direct", {"solver": route})
            for route in IPOPTS
        },
        **{f"{method}, over time": (timed, method, {}) for method in ("lp", "direct", "adjoint")},
        "decomposed": (partial(families.tower, 200), "decomposed", {"step": 1}),
        **{f"integers by {name}": (hard_model, None, {"solver": name}) for name in ("highs", *PROGRAMS)},
        **{f"{name}, 100,000 edges": (large, "lp", {"solver": name}) for name in PROGRAMS},
        "facilities": (
            partial(built, partial(families.facility_network, families.random_facilities(100, 400))),
            None,
            {},
        ),
    }
    worst = 0.0
    for name, (make, method, options) in routes.items():
        runs = {limit: apart(overrun, make, method, limit, options) for limit in (0.5, 3)}
        worst = max(worst, *(late for late, _ in runs.values()))
        cells = (f"limit {limit} s: {late:+.2f} s, {ending}" for limit, (late, ending) in runs.items())
        print(f"  {name}: {' | '.join(cells)}", flush=True)
    print(f"=> the longest overrun: {worst:.2f} s (target 1: {'met' if worst <= 1 else 'MISSED'})")


def cost_of(work):
    """The best of three times, and the peak of traced allocations in a fourth run."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak


def stages(factor):
    from phflow.checks.flow_over_time import check_over_time

    network, timed = families.random_network(8000 * factor), families.daily_network(edges=40)
    result = phflow.solve(network, engine="arrays")
    plan = phflow.solve(timed, "adjoint", engine="arrays", elements=40 * factor, tolerance=1e-2)._timed
    with tempfile.TemporaryDirectory() as folder:
        paths = {suffix: Path(folder, f"network.{suffix}") for suffix in ("min", "json")}
        for path in paths.values():
            phflow.write(network, path)
        work = {
            "edges: read DIMACS": partial(phflow.read, paths["min"]),
            "edges: read JSON": partial(phflow.read, paths["json"]),
            "edges: build mcnf": partial(phflow.build, network),
            "edges: build phs": partial(phflow.build, families.random_network(800 * factor), "phs"),
            "edges: check": partial(check_flow, network._network_data, result._flow, result._prices, True),
            "steps: build mcnf": partial(phflow.build, timed, elements=16 * factor),
            "steps: build phs": partial(phflow.build, timed, "phs", elements=40 * factor),
            "steps: check": partial(check_over_time, timed._network_data, plan),
        }
        return {name: cost_of(stage) for name, stage in work.items()}


def scaling():
    small, large = apart(stages, 1), apart(stages, 10)
    for name in small:
        time_ratio, memory = (big / little for big, little in zip(large[name], small[name], strict=True))
        print(f"=> ten times the {name}: time {time_ratio:.1f}, memory {memory:.1f} (target 12)")


def read_and_solve(path):
    return solved(phflow.read(path), "lp")


def million():
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.min"), Path(folder, "small.min")
        phflow.write(families.random_network(1_000_000), large)
        phflow.write(SMALL(), small)
        show(
            "a DIMACS file of a million edges (target 1000 MB)",
            {"read and solve": measure(partial(str, large), partial(str, small), read_and_solve)},
        )


def write_tables(folder, edges, **style):
    """A random network with named nodes and costs in cents, as a folder of two CSV files."""
    import numpy as np
    import pandas as pd

    draw, count = np.random.default_rng(0), edges // 8
    names, supply = np.array([f"site {k}" for k in range(count)]), draw.integers(-50, 50, count)
    columns = {"from": np.resize(names, edges), "to": np.resize(np.roll(names, 1), edges)}
    columns["to"][count:] = draw.choice(names, edges - count)
    columns |= {"cost": draw.integers(1, 10_000, edges) / 100, "capacity": draw.integers(1, 1000, edges)}
    Path(folder).mkdir()
    pd.DataFrame(columns).to_csv(Path(folder, "edges.csv"), index=False, **style)
    pd.DataFrame({"id": names, "supply": supply}).to_csv(Path(folder, "nodes.csv"), index=False, **style)


def checksum(network):
    return float(network._network_data.edges.cost @ network._network_data.edges.head)


def read_folder(folder):
    return checksum(phflow.read(folder))


def read_by_pandas(folder, **style):
    import pandas as pd

    return checksum(
        phflow.from_frames(*(pd.read_csv(Path(folder, f"{n}.csv"), **style) for n in ("edges", "nodes")))
    )


def tables():
    for title, style in (("commas", {}), ("semicolons and decimal commas", {"sep": ";", "decimal": ","})):
        with tempfile.TemporaryDirectory() as scratch:
            folders = {edges: f"{scratch}/{edges}" for edges in (1000, 100_000, 1_000_000)}
            for edges, folder in folders.items():
                write_tables(folder, edges, **style)
            small, medium, large = folders.values()
            contenders = {"read": read_folder, "read_csv and from_frames": partial(read_by_pandas, **style)}
            run = side_by_side(
                f"a million edges, {title}", partial(str, large), contenders, partial(str, small)
            )
            show_ratio("read", ["read_csv and from_frames"], [run], 3)
            little, big = (apart(cost_of, partial(read_folder, folder)) for folder in (medium, large))
            print(
                f"=> ten times the edges: time {big[0] / little[0]:.1f}, "
                f"memory {big[1] / little[1]:.1f} (target 12)"
            )


def startup():
    command = ["-m", "phflow", "solve", "example:paper"]
    runs = {
        "import pyomo.environ": ["-c", "import pyomo.environ"],
        "import phflow": ["-c", "import phflow"],
        "phflow --help": ["-m", "phflow", "--help"],
        "solve the paper's network": command,
        "the same on arrays": [*command, "--engine", "arrays"],
        "the same by adjoint": [*command, "--method", "adjoint"],
        "the same by direct": [*command, "--method", "direct", "--solver", "casadi"],
    }
    seconds = {
        name: cost_of(partial(subprocess.run, [sys.executable, *run], check=True, capture_output=True))[0]
        for name, run in runs.items()
    }
    for name, taken in seconds.items():
        print(f"=> {name}: {taken:.2f} s, {taken / seconds['import pyomo.environ']:.2f} of Pyomo's import")


def on_a_pool(network):
    with ProcessPoolExecutor(2) as pool:
        return solved(network, "decomposed", step=1, tolerance=1e-3, executor=pool)


def floors():
    grid = {"step": 1, "tolerance": 1e-3}
    contenders = {
        "lp": ours("lp", **grid),
        "lp Pyomo": ours("lp", engine="pyomo", **grid),
        "decomposed": ours("decomposed", **grid),
        "on two processes": on_a_pool,
    }
    runs = {
        n: side_by_side(
            f"{n} floors", partial(families.tower, n), contenders, partial(families.tower, 1), 1e-3
        )
        for n in (5, 50, 200)
    }
    for few, many in ((5, 50), (50, 200)):
        growth = runs[many]["decomposed"].seconds / runs[few]["decomposed"].seconds
        print(f"=> decomposed, {many} floors / {few}: time {growth:.1f} (target {many // few})")
    chain = phflow.example("tower")
    result = phflow.solve(chain, "decomposed")
    admm = {penalty: peers.admm_rounds(chain, result.objective, penalty) for penalty in (0.01, 0.1, 1, 10)}
    print(f"=> rounds on the static tower: decomposed {result.iterations}; ADMM, by penalty: {admm}")


SUITES = {
    suite.__name__: suite
    for suite in (
        linear,
        edited,
        direct,
        convex,
        over_time,
        year,
        proof,
        questions,
        traffic,
        commodities,
        facilities,
        limits,
        scaling,
        million,
        tables,
        startup,
        floors,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SUITES):
        raise SystemExit(f"unknown suite {unknown.pop()!r}; there are: {', '.join(SUITES)}")
    for name in sys.argv[1:] or SUITES:
        print(name, flush=True)
        SUITES[name]()
