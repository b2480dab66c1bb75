# %% [markdown]
# # Lesson 5: time
#
# Six units must leave a tank within four hours. Shipping at the rate $x$ costs $t\,x + x^2$ per hour,
# so waiting is dear and so is haste. The stocks obey
#
# $$s' = b - A x,$$
#
# and equal marginal costs, $t + 2x = 5$, give $x(t) = (5 - t)/2$ at a total cost of $59/3$.

# %%
import warnings

import matplotlib.pyplot as plt

import phflow

net = phflow.Network("rising price", horizon=4)
net.add_node("tank", reservoir={"initial": 6, "final": 0})
net.add_node("ship", reservoir={})
net.add_edge("tank", "ship", cost=lambda t: t, congestion={"coefficient": 1, "power": 2})

# %% [markdown]
# The classical way copies every node for each time step. The copies are joined by edges that hold stock.

# %%
expanded = phflow.time_expanded(net, step=1)
print(expanded)
expanded.plot()

# %% [markdown]
# Its flows are constant on each step, so halving the step leaves a quarter of the error. Collocation
# makes flows polynomials, and this one it meets exactly.

# %%
warnings.simplefilter("ignore", phflow.LimitWarning)  # we fix the grid on purpose
for step in (1, 0.5, 0.25):
    errors = {
        method: phflow.solve(net, method, step=step).objective / (59 / 3) - 1 for method in ("lp", "direct")
    }
    print(f"step {step}:", {method: f"{error:.0e}" for method, error in errors.items()})

# %% [markdown]
# Without a `step`, each method refines its grid until `tolerance` holds.

# %%
comparison = phflow.compare(net)
print(comparison)
comparison["direct"].plot("stock")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Give the tank `"leak": 0.2`. Predict how the price of its stock moves, then plot `"prices"`.
# 2. Remove the congestion and set `capacity=2`. Where does the refined grid (`result.flow.index`) crowd?
# 3. Add `transit=1` as well, and find the least horizon with `phflow.quickest`.
