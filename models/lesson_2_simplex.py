# %% [markdown]
# # Lesson 2: the network simplex
#
# A basis of the flow LP is a spanning tree. Potentials $\pi$ make the reduced cost zero on its edges.
# An edge outside the tree whose reduced cost promises a saving **enters** and closes one cycle. Flow
# moves around the cycle until an edge reaches a bound, and that edge **leaves**.
#
# We send ten units through three layers, and start from a deliberately bad flow.

# %%
import matplotlib.pyplot as plt

import phflow

net = phflow.Network("layers")
for node, supply in {"s": 10, "a": 0, "b": 0, "c": 0, "d": 0, "t": -10}.items():
    net.add_node(node, supply)
edges = {
    "sa": (7, 1),
    "sb": (8, 5),
    "ac": (4, 1),
    "ad": (6, 3),
    "bc": (6, 1),
    "bd": (8, 6),
    "ct": (7, 1),
    "dt": (10, 2),
}
for (tail, head), (capacity, cost) in edges.items():
    net.add_edge(tail, head, capacity=capacity, cost=cost)
start = {"s->b": 8, "b->d": 8, "s->a": 2, "a->d": 2, "d->t": 10}

simplex = phflow.solve(net, "simplex", start=start)
print(simplex.history[["cost", "entering", "leaving", "step", "cycle"]].to_string())

# %% [markdown]
# Each row holds the tree and the potentials before its pivot. A pivot with step 0 is **degenerate**:
# the tree changes and the flow does not.

# %%
first = simplex.history.iloc[0]
print("tree:", first.tree, "\npotentials:", dict(zip(net.nodes.index, first.potentials, strict=True)))

# %% [markdown]
# A pivot moves flow around one cycle. The adjoint method of the next lesson solves a whole LP per step,
# and that step splits into several cycles.

# %%
projection = phflow.solve(net, "adjoint", start=start)
print("cycles per pivot:", [len(simplex.cycles(k)) for k in range(simplex.iterations)])
print("the one projection step:", *projection.cycles(0), sep="\n  ")
simplex.plot()
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Compute all reduced costs from the first potentials. Why does that edge enter?
# 2. Check that each pivot saves its step times the entering edge's reduced cost.
# 3. Write `phflow.compare(net, ["simplex", "adjoint"], start=start).write_html("pivots.html")` and step
#    through both methods. Then read `phflow/methods/simplex/tree.py`: which rule prevents cycling?
