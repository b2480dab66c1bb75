# %% [markdown]
# # Lesson 4: congestion
#
# Seven units share two roads that cost $x + x^2$ and $4y + y^2$. At the optimum their **marginal** costs
# are equal, $1 + 2x = 4 + 2y$, so $x = 4.25$. The optimum is no longer at a corner.

# %%
import itertools
import warnings

import matplotlib.pyplot as plt

import phflow

net = phflow.example("two_congested_roads")
exact = phflow.solve(net, "direct")
print(exact.flow, "\nmarginal cost:", exact.prices["a"] - exact.prices["b"])

# %% [markdown]
# The classical way replaces each road by parallel edges of rising cost. Twice as many edges leave, at
# worst, a quarter of the error.

# %%
warnings.simplefilter("ignore", phflow.LimitWarning)  # we stop early on purpose
for segments in (2, 4, 8, 16, 32):
    coarse = phflow.solve(net, segments=segments)
    print(
        f"{segments:3} edges: error {coarse.objective / exact.objective - 1:.1e}, proven gap {coarse.gap:.1e}"
    )

# %% [markdown]
# The paper's projection always steps towards a corner, so it zigzags. Letting the projection see the
# curvature cures that. Five suppliers and five customers make the difference plain.

# %%
market = phflow.Network()
for k in range(5):
    market.add_node(f"supplier {k}", 3 + k)
    market.add_node(f"customer {k}", k - 7)
for i, j in itertools.product(range(5), repeat=2):
    road = {"cost": (3 * i + i * j) % 7 * 2, "congestion": {"coefficient": 1, "power": 2}}
    market.add_edge(f"supplier {i}", f"customer {j}", **road)
ax = None
for rule in ("plain", "curvature"):
    run = phflow.solve(market, "adjoint", rule=rule, max_iterations=200)
    ax = run.plot("convergence", ax)
    print(f"{rule}: gap {run.gap:.0e} after {run.iterations} projections")
ax.legend(["plain", "curvature"])
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Add a road with `congestion=lambda x: pyo.exp(x)`. Are the marginal costs still equal?
# 2. Try the concave `pyo.sqrt(x)` on both roads. Read the status. Why does `lp` refuse?
# 3. Run `congestion.py`. Which toll on the shortcut ends Braess's paradox?
