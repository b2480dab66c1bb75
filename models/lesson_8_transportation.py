# %% [markdown]
# # Lesson 8: transportation and assignment
#
# Three quarries deliver gravel to four building sites. Every edge leads from a supplier $i$ to a
# customer $j$, so the data fit into one table:
#
# $$\min \sum_{ij} c_{ij} x_{ij} \quad\text{subject to}\quad \sum_j x_{ij} \le s_i,\quad
# \sum_i x_{ij} = d_j,\quad x \ge 0.$$

# %%
import matplotlib.pyplot as plt
import pandas as pd

import phflow

costs = pd.DataFrame(
    [[4, 7, 9, None], [6, 3, 5, 8], [9, 8, 4, 6]],  # no lorry may drive from the ridge to the school
    index=["ridge", "river", "moor"],
    columns=["bridge", "depot", "harbour", "school"],
)
supply = {"ridge": 50, "river": 30, "moor": 35}
demand = {"bridge": 25, "depot": 35, "harbour": 20, "school": 20}
gravel = phflow.transportation(costs, supply, demand)
plan = phflow.solve(gravel)
print(plan.matrix, f"\ncost {plan.objective:g}; left over:", plan.unused.to_dict())
plan.plot()

# %% [markdown]
# The plan uses no more routes than there are rows and columns, less one: it is a spanning tree. The prices
# are the $u_i$ and $v_j$ of the stepping-stone method, up to a sign. A quarry with gravel to spare has
# $u_i = 0$. On routes in use $u_i + v_j = c_{ij}$, and on no route is the sum larger.

# %%
u, v = plan.prices[costs.index], -plan.prices[costs.columns]
print(costs.sub(u, axis="index").sub(v, axis="columns"))

# %% [markdown]
# With all amounts 1 this is the **assignment problem**. Here the table holds scores, and there are more
# people than jobs.

# %%
scores = pd.DataFrame(
    [[9, 8, 3], [8, 2, 4], [5, 6, 5], [3, 3, None]],
    index=["Ada", "Ben", "Cleo", "Dev"],
    columns=["crane", "digger", "survey"],
)
crew = phflow.solve(phflow.assignment(scores, maximize=True))
print(f"total score {crew.objective:g}:", crew.matrix.idxmax().to_dict())
crew.plot()
plt.show()

# %% [markdown]
# Nobody asked for whole numbers, yet nobody is split between two jobs. The next lesson says why.

# %% [markdown]
# ## Exercises
#
# 1. The school needs one more tonne. Predict the cost from $v$, then change the demand and solve.
# 2. Give each job, in turn, to the best person who is left. How far is that from the optimum?
# 3. Add 10 to each of the depot's costs, and solve. Then add 10 to each of the river's instead. Why does
#    only one of these change the plan?
