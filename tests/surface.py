"""What a program can depend on. Run this file at a release; keep its output as saved/surface_NAME.json."""

import contextlib
import inspect
import io
import json
import re
from types import SimpleNamespace

import phflow
from phflow.cli.run import main

METHODS = ("lp", "direct", "adjoint", "simplex", "decomposed")
SQUARE = {"coefficient": 1, "power": 2}


def joined_roads():
    """Static, with parts, congestion and a piecewise cost."""
    part = phflow.Network()
    part.add_node("a", 3, position=[0, 0])
    part.add_node("b")
    part.add_edge("a", "b", id="road", lower=0, capacity=9, cost=1, congestion=SQUARE)
    part.add_edge("a", "b", piecewise={"breakpoints": [1], "slopes": [1, 2]})
    part.add_port("out", "b")
    whole = phflow.Network()
    whole.add_node("c", -3)
    whole.add_part("p", part)
    whole.join("p.out", "c", cost=1)
    return whole


def waterworks():
    """Over time, with every key of a reservoir, a control and a pipe."""
    network = phflow.Network(horizon=2)
    tank = {"initial": 5, "final": 5, "capacity": 9, "cost": 1, "leak": 0.1, "capacitance": 4}
    control = {"lower": 0, "capacity": 9, "cost": 1, "congestion": SQUARE}
    network.add_node("a", reservoir=tank, input=control)
    network.add_node("j")
    network.add_node("b", reservoir={})
    network.add_edge("a", "j", inertia=2, friction=3, initial_flow=0, pump=control)
    network.add_edge("j", "b", friction=1)
    network.add_edge("a", "b", gain=0.5, transit=1, piecewise={"breakpoints": [1], "slopes": [1, 2]})
    return network


def depots():
    """Static, with inputs, fixed costs, whole numbers, a two-way edge and a throughput."""
    network = phflow.Network()
    network.add_node("a", input={"capacity": 9, "cost": 1, "fixed_cost": 2})
    network.add_node("b", throughput=8)
    network.add_node("c", -3)
    network.add_edge("a", "b", two_way=True, integer=True, cost=1)
    network.add_edge("b", "c", lower=-1, fixed_cost=1)
    return network


def power_station(**edge):
    """Over time, with a ramp and a cyclic stock."""
    network = phflow.Network(horizon=2)
    network.add_node("a", input={"cost": 1, "ramp": 1})
    network.add_node("b", -1, reservoir={"cyclic": True, "final_value": 1, "capacity": 4})
    network.add_edge("a", "b", ramp=2, **edge)
    return network


def traffic():
    """Trips, and a commodity with a cost of its own."""
    network = phflow.Network()
    network.add_node("a")
    network.add_node("b")
    network.add_edge("a", "b", id="road", cost=1, congestion=SQUARE)
    network.add_trips({("a", "b"): 2})
    network.add_commodity("coal", {"a": 1, "b": -1}, {"road": 3})
    return network


def control_problem():
    system = phflow.System(lambda z: z @ z / 2, [[0, 1], [-1, 0]], B=[[0], [1]])
    return phflow.ControlProblem(system, [1, 0], 1, lambda z, u, t: z @ z + u @ u, bounds={"u0": (-1, 1)})


def objects():
    """One of each kind of object that the package hands out."""
    problem, iterates = control_problem(), []
    static = phflow.solve(phflow.example(), "adjoint", start=[4, 2, 3, 2, 0, 1, 0], callback=iterates.append)
    return {
        "Network": phflow.example(),
        "Result": static,
        "Moment": phflow.solve(phflow.example("fast_and_slow")).at(1),
        "Part": phflow.solve(joined_roads()).part("p"),
        "Cycle": static.cycles()[0],
        "Iterate": SimpleNamespace(**vars(iterates[0])),
        "Path": static.paths()[0],
        "TripPath": phflow.solve(traffic()).paths()[0],
        "Sweep": phflow.sweep(phflow.example(), {}),
        "Anarchy": phflow.price_of_anarchy(phflow.example("two_congested_roads")),
        "Comparison": phflow.compare(phflow.example(), ["lp"]),
        "System": problem.system,
        "ControlProblem": problem,
        "Trajectory": phflow.simulate(problem.system, [1, 0], 1, steps=2),
        "OptimalTrajectory": phflow.solve(problem, tolerance=1e-3),
        "InfeasibleError": phflow.InfeasibleError(""),
        "UnboundedError": phflow.UnboundedError(""),
    }


def public_names(thing):
    inherited = {*dir(tuple), *dir(Exception)}
    return [name for name in dir(thing) if not name.startswith("_") and name not in inherited]


def arguments(function):
    """Each as it stands in a signature. Those that go by position start with their place."""
    found = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        text = str(parameter.replace(annotation=parameter.empty))
        found.append(f"{place}: {text}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else text)
    return found


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(list(words))
    return text.getvalue()


def components(model):
    return sorted(f"{part.name}: {part.ctype.__name__}" for part in model.component_objects())


def surface():
    """Lists of facts, by heading."""
    found = {"names": list(phflow.__all__)}
    for name in phflow.__all__:
        thing = getattr(phflow, name)
        if inspect.isclass(thing):
            found[f"bases of {name}"] = [
                base.__name__ for base in thing.__mro__ if base.__name__ != "Outcome"
            ]
        if inspect.isroutine(thing) or name in ("Network", "System", "ControlProblem", "InfeasibleError"):
            found[f"arguments of {name}"] = arguments(thing)
    for kind, thing in objects().items():
        found[f"members of {kind}"] = public_names(thing)
        for name in public_names(type(thing)):
            if inspect.isroutine(getattr(type(thing), name)):
                found[f"arguments of {kind}.{name}"] = arguments(getattr(thing, name))
    for method in METHODS:
        network = joined_roads() if method == "decomposed" else phflow.example()
        found[f"history of {method}"] = list(phflow.solve(network, method).history.columns)
    for name, problem, formulations in [
        ("the paper's network", phflow.example(), ("mcnf", "phs")),
        ("joined roads", joined_roads(), ("mcnf", "phs")),
        ("a production plan", phflow.example("production_plan"), ("mcnf", "phs")),
        ("waterworks", waterworks(), ("phs",)),
        ("depots", depots(), ("mcnf",)),
        ("a power station", power_station(), ("mcnf", "phs")),
        ("a power station with choices", power_station(fixed_cost=1, integer=True), ("mcnf",)),
        ("traffic", traffic(), ("mcnf", "phs")),
        ("a control problem", control_problem(), ("phs",)),
    ]:
        for formulation in formulations:
            found[f"{formulation} components of {name}"] = components(phflow.build(problem, formulation))
    for name, problem, options in [
        ("depots", depots(), {"unmet": 9}),
        ("a power station", power_station(two_way=True), {"step": 1}),
    ]:
        model = phflow.build(problem, **options)
        found[f"indices of flow in {name}"] = [e for e in model.flow if not e.startswith("unmet")]
    commands = re.search(r"{(.*?)}", printed("--help")).group(1).split(",")
    for command in ("", *commands):
        found[f"flags of phflow {command}".strip()] = sorted(
            set(re.findall(r"--[a-z-]+|(?<=[{,])[a-z]+(?=[,}])", printed(*command.split(), "--help")))
        )
    for words in ("solve example:paper", "compare example:paper", "quickest example:fast_and_slow"):
        found[f"keys of phflow {words} --json"] = list(json.loads(printed(*words.split(), "--json")))
    return found


if __name__ == "__main__":
    print(
        "{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(facts)}" for key, facts in surface().items())
        + "\n}"
    )
