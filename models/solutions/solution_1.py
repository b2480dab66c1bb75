"""Lesson 1: the LP and its prices."""

import itertools

from lessons import quietly

import phflow

lesson = quietly("lesson_1_prices")
base = lesson.result

# 1. The road is used once its cost falls by more than its reduced cost.
threshold = 6 - base.reduced_costs["south->hill"]
for change, is_used in ((0.1, False), (-0.1, True)):
    model = phflow.build(lesson.flour())
    model.cost["south->hill"] = threshold + change
    assert (phflow.solve(model).flow["south->hill"] > 0) == is_used
print(f"1. below a cost of {threshold:g}")

# 2. For two more sacks. Then the road from the south to the harbour is full, and a detour must serve.
costs = [phflow.solve(lesson.flour(extra)).objective for extra in range(6)]
steps = [later - earlier for earlier, later in itertools.pairwise(costs)]
assert steps[:3] == [-1, -1, 5]
assert phflow.solve(lesson.flour(2)).flow["south->harbour"] == 22
print("2. each further sack costs", steps)

# 3. The harbour needs 20, and its two roads now carry 12 and 5.
narrow = lesson.flour()
narrow.set_edge("south->harbour", capacity=12)
narrow.set_edge("centre->harbour", capacity=5)
try:
    phflow.solve(narrow)
except phflow.InfeasibleError as error:
    assert (error.nodes, error.shortfall) == (("harbour",), 20 - 12 - 5)
    print(f"3. {error.nodes} is short by {error.shortfall:g}")
