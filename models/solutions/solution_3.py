"""Lesson 3: the same problem as optimal control."""

import numpy as np
from lessons import quietly

import phflow

lesson = quietly("lesson_3_control")

# 1. Nowhere in the network: backward Euler itself damps every swing.
energy = phflow.simulate(lesson.system, lesson.state, horizon=10, steps=200, scheme="backward").energy.stored
assert (energy.diff().dropna() < 0).all()
print(f"1. the energy falls from {energy.iloc[0]:g} to {energy.iloc[-1]:.3g}")

# 2. ρ' = Ax + u vanishes for u = −Ax, which is minus the supplies.
held = phflow.simulate(lesson.system, lesson.state, input=(-lesson.net.nodes.supply).tolist(), horizon=10)
assert np.allclose(held.state, lesson.state)
print("2. the input", (-lesson.net.nodes.supply).tolist())

# 3. The square is least where the cost is nearest to 0, here with no flow at all. The optimum is −7.
negative = phflow.solve(phflow.example("negative_total"), "direct")
assert round(negative.objective, 6) == -7
print(f"3. the optimum is {negative.objective:g}, whose square exceeds that of 0")
