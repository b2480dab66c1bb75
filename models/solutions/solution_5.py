"""Lesson 5: time."""

import math

from lessons import quietly

import phflow

lesson = quietly("lesson_5_time")

# 1. What leaks need not be shipped, so early stock is less of a burden: its price grows like e^(0.2·t).
leaky = lesson.net.copy()
leaky.set_node("tank", reservoir={"leak": 0.2})
prices = phflow.solve(leaky, "direct").at([1, 3]).prices["tank"]
assert math.isclose(prices[3] / prices[1], math.exp(0.2 * 2), rel_tol=1e-3)
print(f"1. from hour 1 to hour 3 the price grows {prices[3] / prices[1]:.3f}-fold")

# 2. Shipping runs at full rate and stops at hour 3. The grid has to find that switch, and no other time.
linear = lesson.net.copy()
linear.set_edge("tank->ship", congestion=None, capacity=2)
result = phflow.solve(linear)
times = result.flow.index.to_series()
assert math.isclose(result.objective, 2 * 3**2 / 2, rel_tol=1e-5)
assert (times - 3).abs().min() < 1e-3
print(f"2. the flow stops at hour {result.flow['tank->ship'].lt(1).idxmax():.3f}")

# 3. The last unit leaves at hour 3, and arrives an hour later.
linear.set_edge("tank->ship", transit=1)
least = phflow.quickest(linear).objective
assert math.isclose(least, 4, rel_tol=1e-5)
print(f"3. {least:.3f} hours")
