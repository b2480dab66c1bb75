# %% [markdown]
# # Lesson 1: the LP and its prices
#
# Two mills supply three bakeries. Which mill should serve whom, and what is a sack of flour worth
# at each place?
#
# With the incidence matrix $A$ (+1 where an edge leaves a node, −1 where it arrives) and the
# supplies $b$, the question is a linear program:
#
# $$\min\ c^\top x \quad\text{subject to}\quad A x = b,\quad 0 \le x \le u.$$

# %%
import matplotlib.pyplot as plt

import phflow


def flour(extra=0):
    """`extra` more sacks are milled in the north and wanted in the harbour."""
    net = phflow.Network("flour")
    for node, supply in {
        "north": 30 + extra,
        "south": 25,
        "centre": -20,
        "hill": -15,
        "harbour": -20 - extra,
    }.items():
        net.add_node(node, supply)
    net.add_edge("north", "centre", cost=2, capacity=18)
    net.add_edge("north", "hill", cost=3)
    net.add_edge("south", "centre", cost=4)
    net.add_edge("south", "harbour", cost=1, capacity=22)
    net.add_edge("hill", "centre", cost=2)
    net.add_edge("south", "hill", cost=6)
    net.add_edge("centre", "harbour", cost=3)
    return net


model = phflow.build(flour())
model.balance.pprint()

# %%
result = phflow.solve(model)
result.plot()
print(result.objective)

# %% [markdown]
# The dual of a node's balance is its **price**: what one more sack of supply there adds to the cost.
# Only differences matter, because supply must equal demand. We can test that by solving again.

# %%
print("predicted:", result.prices["north"] - result.prices["harbour"])
print("observed: ", phflow.solve(flour(extra=1)).objective - result.objective)

# %% [markdown]
# The **reduced cost** of an edge is $c_e - (\pi_\text{tail} - \pi_\text{head})$. A flow is optimal
# exactly when it is zero on edges between their bounds, not negative on idle ones, and not positive
# on saturated ones.

# %%
print(result.flow.to_frame().assign(capacity=flour().edges.capacity, reduced_cost=result.reduced_costs))
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. How far must `model.cost["south->hill"]` fall before that road is used? Predict, then solve.
# 2. Up to which `extra` does the predicted price hold? What changes there?
# 3. Lower capacities until the network is infeasible. Check the error's set of nodes by hand.
