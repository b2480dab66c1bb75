"""Lesson 4: congestion."""

import math

import pyomo.environ as pyo
from lessons import quietly

import phflow

# 1. Yes, on all roads in use: 1 + 2x = 4 + 2y = e^z.
net = phflow.example("two_congested_roads")
net.add_edge("a", "b", congestion=lambda x: pyo.exp(x))
x, y, z = phflow.solve(net, "direct").flow
assert math.isclose(1 + 2 * x, 4 + 2 * y, rel_tol=1e-5)
assert math.isclose(1 + 2 * x, math.exp(z), rel_tol=1e-5)
print(f"1. all three marginal costs are {1 + 2 * x:.4f}")

# 2. An LP would fill the cheaper, later pieces first, as no road can. The others find a corner: no proof.
net = phflow.example("two_congested_roads")
for road in net.edges.index:
    net.set_edge(road, congestion=lambda x: pyo.sqrt(x))
comparison = phflow.compare(net, ["lp", "adjoint"])
assert "not convex" in comparison.notes["lp"]
print("2.", comparison["adjoint"].status)

# 3. Without the shortcut a trip takes 83 minutes. The first driver on it needs 30 + 10 + 30, and saves 13.
braess = quietly("congestion")


def on_the_shortcut(toll):
    net = phflow.Network()
    for node, supply in {"home": 6, "north": 0, "south": 0, "work": -6}.items():
        net.add_node(node, supply)
    for (tail, head), (free, slope) in (braess.ROADS | {("north", "south"): (10 + toll, 1)}).items():
        net.add_edge(tail, head, cost=free, congestion={"coefficient": slope / 2, "power": 2})
    return phflow.solve(net, "direct").flow["north->south"]


assert on_the_shortcut(12.9) > 0.01 > on_the_shortcut(13.1)
print("3. a toll worth 13 minutes")
