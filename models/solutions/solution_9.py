"""Lesson 9: sensitivity and integrality."""

from lessons import quietly

import phflow

lesson = quietly("lesson_9_sensitivity")
net, barge = lesson.net, lesson.result.sensitivity().loc["barge"]


def with_barge(key, values):
    return phflow.sweep(net, {value: {"edges": {"barge": {key: value}}} for value in values})


# 1. Inside the range only the cost moves. Beyond it, the road takes all of the barge's three.
inside, outside = with_barge("cost", [barge.cost_high - 0.1, barge.cost_high + 0.1]).values()
assert inside.flow.equals(lesson.result.flow)
assert (outside.flow["barge"], outside.flow["road"]) == (0, 5)
print(f"1. the plan changes above {barge.cost_high:g}")

# 2. For two: then the road is empty, and the barge is dearer than the rail.
savings = with_barge("capacity", range(3, 8)).table.objective.diff(-1).dropna()
assert savings.tolist() == [barge.capacity_value] * 2 + [0, 0]
print("2. each further container saves", savings.tolist())

# 3. No. Rounding gives 2 by rail, 3 by barge and 4 by road. It is better to give up a barge for a train.
rounded = 2 * 2 + 3 * 4 + 4 * 7
assert lesson.relaxed.objective < lesson.whole.objective < rounded
print(f"3. {rounded} against {lesson.whole.objective:g}")
