# %% [markdown]
# # Lesson 10: traffic, from Braess to Sioux Falls
#
# Nobody plans traffic. Each driver takes the route that is quickest, given all the others. In Wardrop's
# **user equilibrium** all used routes of a trip take the same time, and no other is quicker.
#
# Those are the optimality conditions of a flow problem: give each road, as its cost, the *integral* of its
# travel time. Its marginal cost is then that time. A time of $c + s x$ becomes the cost $c x + s x^2 / 2$.

# %%
import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import phflow

braess = phflow.Network("Braess")
for place, position in {"home": (0, 1), "north": (1, 2), "south": (1, 0), "work": (2, 1)}.items():
    braess.add_node(place, position=position)
for tail, head, minutes, per_car in [
    ("home", "north", 0, 10),
    ("north", "work", 50, 1),
    ("home", "south", 50, 1),
    ("south", "work", 0, 10),
    ("north", "south", 10, 1),
]:
    braess.add_edge(tail, head, cost=minutes, congestion={"coefficient": per_car / 2, "power": 2})
braess.add_trips({("home", "work"): 6})

selfish = phflow.solve(braess)
for path in selfish.paths():
    print(f"{path.amount:.3g} cars by", " -> ".join(path.nodes))
print(f"each takes {selfish.trip_costs['home', 'work']:.4g} minutes")

# %% [markdown]
# A planner would minimize the time of all, $\sum x\,t(x)$. The ratio of the two totals is the **price of
# anarchy**. What drivers overlook is the delay that they cause the others, $x\,t'(x)$. Charge them that as a
# **marginal toll**, and they do of their own accord what the planner wants.

# %%
anarchy = phflow.price_of_anarchy(braess)
print(anarchy)
print(anarchy.edges.round(2))

tolled = braess.copy()
for road, toll in anarchy.tolls.items():
    tolled.set_edge(road, cost=braess.edges.cost[road] + toll)
print(f"with tolls, {phflow.solve(tolled).flow['north->south']:.2f} cars take the shortcut")

# %% [markdown]
# A town has trips between all its zones. Cars from different origins are different **commodities**: one
# cannot stand in for another, yet they jam the same roads.
#
# Sioux Falls is the classical test. Fetch `SiouxFalls_net.tntp`, `_trips.tntp` and `_node.tntp` from
# *Transportation Networks for Research* (github.com/bstabler/TransportationNetworks) into the folder that you
# work in. Without them, a made-up town stands in.


# %%
def made_up_town(side=4):
    town = phflow.Network("a made-up town")
    corners = {side * x + y + 1: (x, y) for x in range(side) for y in range(side)}
    for corner, position in corners.items():
        town.add_node(corner, position=position)
    for a, (x, y) in corners.items():
        for b in (b for b, (u, v) in corners.items() if abs(x - u) + abs(y - v) == 1):
            minutes, volume = 2 + (a + b) % 4, 1000 * (1 + a * b % 3)
            # The usual curve of road planners: t = minutes·(1 + 0.15·(x / volume)⁴).
            jam = {"coefficient": 0.15 * minutes / volume**4 / 5, "power": 5}
            town.add_edge(a, b, cost=minutes, congestion=jam, design_volume=volume)
    town.add_trips({(a, b): 100 + 20 * (a * b % 7) for a in corners for b in corners if a != b})
    return town


folders = Path.cwd(), Path(os.environ.get("PHFLOW_SHARED", "../shared"), "instances", "tntp")
files = [folder / "SiouxFalls_net.tntp" for folder in folders if (folder / "SiouxFalls_net.tntp").exists()]
town = phflow.read(files[0]) if files else made_up_town()
print("Sioux Falls:" if files else "No files of Sioux Falls were found:", town)
print(phflow.compare(town))

# %% [markdown]
# Here the paper's method is no detour. Its gradient is the travel times, and its projection LP falls apart
# into a shortest path for each trip. With the paper's plain step it is the method of Frank and Wolfe, by
# which traffic is classically assigned, and it stalls: a poor early route only ever fades. The default rule
# keeps the routes that it has found, and shifts cars among them by Newton's method.

# %%
with warnings.catch_warnings():
    warnings.simplefilter("ignore", phflow.LimitWarning)
    plain = phflow.solve(town, rule="plain", max_iterations=100)
best = phflow.solve(town, tolerance=1e-10)
print(f"plain: a gap of {plain.gap:.0e} after {plain.iterations} projections; default: {best.status}")

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 7), layout="constrained")
left.semilogy(plain.history.gap, label="Frank-Wolfe")
left.semilogy(best.history.gap, "o-", label="over the paths found")
left.set(xlabel="projection", ylabel="relative gap")
left.legend()
best.plot("load", ax=right)
print(phflow.price_of_anarchy(town))
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Solve Braess's network with 2 cars, and with 10. When does the shortcut do harm?
# 2. Give the town's busiest road a `capacity` of 90% of its flow, and read `result.tolls`. Then charge that
#    toll in place of the capacity. What is the flow on it?
# 3. Pool all trips into one commodity, each zone supplying what it sends less what it gets. Why is the cost
#    so much lower?
