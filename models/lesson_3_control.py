# %% [markdown]
# # Lesson 3: the same problem as optimal control
#
# Give each node a potential $\rho$ and let flows and potentials drive each other:
#
# $$\rho' = A x + u, \qquad x' = -A^\top \rho.$$
#
# This is a port-Hamiltonian system with the energy $H = \tfrac12(|\rho|^2 + |x|^2)$. Left alone it
# swings for ever, and keeps its energy.

# %%
import matplotlib.pyplot as plt
import pyomo.environ as pyo

import phflow

net = phflow.example("paper")
system = phflow.System.from_network(net)
figure_flow = [4, 2, 3, 2, 0, 1, 0]
state = [0] * 5 + figure_flow

free = phflow.simulate(system, state, horizon=10, steps=200)
free.state.filter(like="flow").plot(title="without input")
print("energy at the start and the end:", free.energy.stored.iloc[[0, -1]].tolist())

# %% [markdown]
# The feedback $u = -Ax$ cancels the first equation. Then $\rho$ stays 0 and $x$ stays at its initial
# value $w$. Choosing the cheapest feasible $w$ is the flow problem again:
#
# $$\min_w \int_0^T (c^\top x)^2\,dt \quad\text{subject to the dynamics},\ A w = b,\ 0 \le w \le u.$$
#
# **Direct**: discretize with pyomo.dae and hand everything to Ipopt. The model is ours to edit.

# %%
model = phflow.build(net, "phs", elements=1)
model.flow_dynamics.pprint()
print(phflow.solve(model, "direct"))
model.quota = pyo.Constraint(expr=model.initial_flow["1->2"] <= 3)
print(phflow.solve(model, "direct"))

# %% [markdown]
# **Adjoint**: integrate the state forward and the adjoint $\xi$ backward. The gradient is $\xi(0)$. An LP
# finds the feasible step that it favours most. With linear costs that LP is the flow problem itself, so
# one step ends the method, and nothing is gained. The gain comes in the next two lessons.

# %%
print(phflow.solve(net, "adjoint", start=figure_flow).history[["cost", "gap", "step"]])
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Simulate with `scheme="backward"`. Where does the energy go?
# 2. Which constant `input` holds the figure's flow still? Simulate it.
# 3. Solve `phflow.example("negative_total")`. Why must its cost not be squared?
