"""Lesson 7: paths and cuts."""

from lessons import quietly

import phflow

lesson = quietly("lesson_7_paths")
roads = lesson.roads


def most(net):
    return phflow.maximum_flow(net, "port", "camp")


# 1. Only a road that lies in every minimum cut. Here there is one such cut.
helps = []
for road, capacity in roads.edges.capacity.items():
    wider = roads.copy()
    wider.set_edge(road, capacity=capacity + 1)
    helps += [road] * (most(wider).objective > lesson.most.objective)
assert helps == lesson.most.cut
print("1.", helps)

# 2. All that does not take the 5 from the ford to the pass must pass the mine.
checked = roads.copy()
checked.set_node("mine", throughput=4)
assert most(checked).objective == 5 + 4
print("2.", most(checked).cut)

# 3. Mill, mine, pass and back costs 3 + 1 − 3 = 1, which harms nothing. At −5 each lap pays.
roads.add_edge("pass", "mill", cost=-3)
assert phflow.shortest_path(roads, "port", "camp").objective == lesson.quickest.objective
roads.set_edge("pass->mill", cost=-5)
try:
    phflow.shortest_path(roads, "port", "camp")
except phflow.UnboundedError as error:
    assert set(error.cycle) == {"mill->mine", "mine->pass", "pass->mill"}
    print("3.", error)
