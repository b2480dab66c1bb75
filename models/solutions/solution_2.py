"""Lesson 2: the network simplex."""

import numpy as np
from lessons import quietly

import phflow

lesson = quietly("lesson_2_simplex")
edges, history = lesson.net.edges, lesson.simplex.history


def reduced_costs(row):
    potential = dict(zip(lesson.net.nodes.index, row.potentials, strict=True))
    return edges.cost - edges["tail"].map(potential) + edges["head"].map(potential)


# 1. An idle edge promises a saving if its reduced cost is negative; a full one, if it is positive.
first = reduced_costs(history.iloc[0])
assert (first[list(history.tree[0])] == 0).all()
assert first[history.entering[0]] != 0
print(f"1. {history.entering[0]} enters:", first.to_dict())

# 2. The reduced cost is the cost of a unit around the entering edge's cycle.
pivots = history.iloc[:-1]
savings = [row.step * abs(reduced_costs(row)[row.entering]) for row in pivots.itertuples()]
assert np.allclose(savings, -np.diff(history.cost))
print("2. the pivots save", [float(saving) for saving in savings])

# 3. The tree is kept strongly feasible: of the edges that block a cycle, the last from its apex leaves.
# So no tree comes twice.
phflow.compare(lesson.net, ["simplex", "adjoint"], start=lesson.start).write_html("pivots.html")
states = [(frozenset(row.tree), row.cost) for row in pivots.itertuples()]
assert len(set(states)) == len(states)
print("3. wrote pivots.html")
