"""Braess's paradox, and what accuracy costs by each method once costs are nonlinear."""

import warnings

import numpy as np

import phflow

# A road takes `free + slope·flow` minutes.
ROADS = {
    ("home", "north"): (0, 10),
    ("home", "south"): (50, 1),
    ("north", "work"): (50, 1),
    ("south", "work"): (0, 10),
}
SHORTCUT = {("north", "south"): (10, 1)}


def commute(roads, selfish=True):
    """Selfish drivers minimize the integral of the travel time; a planner, flow times travel time."""
    net = phflow.Network()
    for node, supply in {"home": 6, "north": 0, "south": 0, "work": -6}.items():
        net.add_node(node, supply)
    for (tail, head), (free, slope) in roads.items():
        net.add_edge(
            tail, head, cost=free, congestion={"coefficient": slope / (2 if selfish else 1), "power": 2}
        )
    flow = phflow.solve(net, "direct").flow
    return sum(x * (free + slope * x) for x, (free, slope) in zip(flow, roads.values(), strict=True)) / 6


def city(side=8):
    """A grid of streets whose travel times grow with the fourth power of the flow."""
    rng, net = np.random.default_rng(0), phflow.Network("city")
    for node in range(side * side):
        net.add_node(node, 1 if node else 1 - side * side)
    for node in range(side * side):
        for nearer in [node - 1] * (node % side > 0) + [node - side] * (node >= side):
            congestion = {"coefficient": rng.uniform(1, 3) * 1e-5, "power": 5}
            net.add_edge(node, nearer, cost=rng.uniform(1, 2), congestion=congestion)
    return net


print(f"minutes per driver without the shortcut: {commute(ROADS):.0f}")
print(f"with the shortcut:                       {commute(ROADS | SHORTCUT):.0f}")
print(f"with the shortcut and a planner:         {commute(ROADS | SHORTCUT, selfish=False):.0f}")

net = city()
optimum = phflow.solve(net, "direct", tolerance=1e-10).objective
trials = [("lp", {"segments": count}) for count in (4, 16, 64)] + [("lp", {}), ("direct", {})]
trials += [("adjoint", {"rule": "plain", "max_iterations": count}) for count in (10, 100)]
trials += [("adjoint", {"max_iterations": 5}), ("adjoint", {})]
print(f"\n{'method':8}{'options':42}{'error':>8}{'variables':>11}{'iterations':>12}{'seconds':>9}")
warnings.simplefilter("ignore", phflow.LimitWarning)  # most of these are meant to stop early
for method, options in trials:
    run = phflow.solve(net, method, **options)
    error = abs(run.objective / optimum - 1)
    print(
        f"{method:8}{options or ''!s:42}{error:8.0e}{run.variables:11}{run.iterations:12}{run.seconds:9.2f}"
    )
