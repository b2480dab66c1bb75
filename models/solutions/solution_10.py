"""Lesson 10: traffic."""

from math import isclose

from lessons import quietly

import phflow

lesson = quietly("lesson_10_traffic")


def minutes(cars, shortcut):
    roads = phflow.from_frames(lesson.braess.edges, trips={("home", "work"): cars})
    roads.set_edge("north->south", capacity=None if shortcut else 0)
    return round(phflow.solve(roads).trip_costs["home", "work"], 2)


# 1. Two cars all take it, and gain. Ten shun it, so it changes nothing. It does harm in between.
times = {cars: (minutes(cars, True), minutes(cars, False)) for cars in (2, 6, 10)}
assert times == {2: (52, 61), 6: (92, 83), 10: (105, 105)}
print("1. with it and without:", {cars: tuple(map(float, pair)) for cars, pair in times.items()})

# 2. The toll is the price at which just as many drivers turn away as the capacity would shut out.
town, road = lesson.town.copy(), lesson.best.flow.idxmax()
limit = 0.9 * lesson.best.flow[road]
town.set_edge(road, capacity=limit)
toll = phflow.solve(town, tolerance=1e-9).tolls[road]
town.set_edge(road, capacity=None, cost=town.edges.cost[road] + toll)
assert isclose(phflow.solve(town, tolerance=1e-9).flow[road], limit, rel_tol=1e-3)
print(f"2. a toll of {toll:.3g} keeps {road} at {limit:.0f}")

# 3. One commodity lets a trip from a to b cancel one from b to a. Hardly anyone has to move.
trips = lesson.town.trips
supply = trips.groupby("origin").amount.sum().sub(trips.groupby("destination").amount.sum(), fill_value=0)
pooled = phflow.from_frames(lesson.town.edges, supply.rename("supply"))
cost = phflow.solve(pooled).objective
assert cost < lesson.best.objective / 100
print(f"3. {cost:.0f} against {lesson.best.objective:.0f}")
