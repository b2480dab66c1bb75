# %% [markdown]
# # Lesson 7: paths and cuts
#
# A relief convoy must get from the port to the camp. Which road is quickest, how many lorries an hour can
# get through at all, and where would one more lane help?
#
# Both questions are the flow problem of lesson 1 in disguise. A **shortest path** is the cheapest way to
# send one unit: a supply of 1 at the start, a demand of 1 at the end, and no capacities.

# %%
import matplotlib.pyplot as plt

import phflow

roads = phflow.Network("relief")
places = {"port": (0, 1), "ford": (1, 2), "mill": (1, 0), "pass": (2, 2), "mine": (2, 0), "camp": (3, 1)}
for place, position in places.items():
    roads.add_node(place, position=position)
for tail, head, lorries, hours in [
    ("port", "ford", 10, 2),
    ("port", "mill", 8, 4),
    ("ford", "mill", 3, 1),
    ("ford", "pass", 5, 7),
    ("mill", "mine", 9, 3),
    ("mine", "pass", 4, 1),
    ("pass", "camp", 10, 2),
    ("mine", "camp", 6, 5),
]:
    roads.add_edge(tail, head, capacity=lorries, cost=hours)

quickest = phflow.shortest_path(roads, "port", "camp")
print(f"{quickest.objective:g} hours:", " -> ".join(quickest.paths()[0].nodes))
quickest.plot()

# %% [markdown]
# The prices are the labels of Dijkstra's algorithm. Along the path they fall by exactly each road's time,
# and along no road by more. That is the proof that no path is shorter.

# %%
print((quickest.prices["port"] - quickest.prices).to_dict())

# %% [markdown]
# For a **maximum flow**, make all roads free and add one from the camp back to the port that pays 1 for
# each lorry. The cheapest circulation then carries as many as it can. Any method solves that.
#
# A **cut** is a set of roads without which the camp cannot be reached. No flow exceeds the capacity of any
# cut, and the maximum flow meets that of the smallest.

# %%
for method in ("simplex", "direct", "adjoint", "lp"):
    most = phflow.maximum_flow(roads, "port", "camp", method)
    print(f"{method}: {most.objective:g} lorries, cut {most.cut}")
most.plot()

# %% [markdown]
# Drivers need routes, not flows. Follow the flow from the port, take off as much as the route allows, and
# repeat. Each round empties a road or ends the supply, so there are few routes.

# %%
for path in most.paths():
    print(f"{path.amount:g} by", " -> ".join(path.nodes))
most.plot("paths")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Widen each road in turn by one lorry. Which widenings raise the maximum flow?
# 2. A checkpoint at the mine clears 4 lorries an hour: `roads.set_node("mine", throughput=4)`. Predict the
#    maximum flow and its cut.
# 3. Add a road from the pass back to the mill at a cost of −3, and then of −5. What becomes of the path?
