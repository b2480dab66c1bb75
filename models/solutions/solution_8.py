"""Lesson 8: transportation and assignment."""

from lessons import quietly

import phflow

lesson = quietly("lesson_8_transportation")

# 1. v is what one more tonne of demand costs.
more = lesson.gravel.copy()
more.set_node("school", supply=-21)
assert phflow.solve(more).objective - lesson.plan.objective == lesson.v["school"]
print(f"1. {lesson.v['school']:g} more")

# 2. Ada takes the crane, where Ben would have done nearly as well, and is then missed on the digger.
left, total = lesson.scores, 0
for job in lesson.scores.columns:
    total += left[job].max()
    left = left.drop(left[job].idxmax())
assert total < lesson.crew.objective
print(f"2. {total:g} against {lesson.crew.objective:g}")

# 3. The depot gets its 35 in every plan, so all plans become dearer alike. A quarry need not ship its all.
dear_depot, dear_river = lesson.costs.copy(), lesson.costs.copy()
dear_depot["depot"] += 10
dear_river.loc["river"] += 10
plans = [
    phflow.solve(phflow.transportation(c, lesson.supply, lesson.demand)) for c in (dear_depot, dear_river)
]
assert plans[0].objective == lesson.plan.objective + 10 * 35
assert plans[1].unused["river"] > lesson.plan.unused["river"]
print(f"3. the river then keeps {plans[1].unused['river']:g}")
