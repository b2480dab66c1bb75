"""Lesson 6: ports."""

from lessons import quietly

import phflow

lesson, evacuation = quietly("lesson_6_ports"), quietly("evacuation")


def valley(length):
    net, above = phflow.Network(), "dairy"
    net.add_node("dairy", supply=4 * length)
    for k in range(length):
        net.add_part(f"village{k}", lesson.village)
        net.join(above, f"village{k}.in", cost=2)
        above = f"village{k}.out"
    return net


# 1. Hardly: each round is a Newton step on all port prices at once.
few, many = (phflow.solve(valley(length), "decomposed").iterations for length in (3, 30))
assert many < 4 * few
print(f"1. {few} rounds for 3 villages, {many} for 30")

# 2. The third village needs 4. The error names its nodes, and the join as the limit.
narrow = lesson.valley.copy()
narrow.set_edge("second.out->third.in", capacity=3)
try:
    phflow.solve(narrow)
except phflow.InfeasibleError as error:
    assert error.edges == ("second.out->third.in",)
    print(f"2. short by {error.shortfall:g}, limited by {error.edges[0]}")

# 3. Neither. Each lets two more people out per unit of time, and the exits are the limit.
floors = range(1, 5)
tower = evacuation.building(len(floors))


def wider(way, rate):
    return {edge: {"capacity": rate} for edge in tower.edges.index if f".{way}_down->" in edge}


doors = {f"floor{level}.corridor->shaft": {"capacity": 4} for level in floors}
scenarios = {"elevator": {"edges": wider("shaft", 4) | doors}, "stair": {"edges": wider("east", 8)}}
saved = -phflow.sweep(tower, scenarios, tolerance=1e-4).table.change
assert abs(saved["elevator"] - saved["stair"]) < 0.05 * saved["stair"]
print("3. time saved:", saved.round().to_dict())
