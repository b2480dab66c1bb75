"""Water in leaking pipes with inertia: pump uphill while power is cheap.

"Leaking" means three things here. The tower loses water (`leak`), the main loses energy but no water
(`friction`), and the line to the town delivers less than it takes (`gain`).
"""

import math

import phflow


def power_price(hour):
    return 1 + 0.6 * math.sin(2 * math.pi * hour / 12)


net = phflow.Network("waterworks", horizon=12)
# A reservoir's potential is its stock over its capacitance: the lake stands at 1, the tower at 4.
net.add_node("lake", reservoir={"initial": 1000, "capacitance": 1000})
net.add_node("tower", reservoir={"initial": 20, "final": 20, "capacity": 30, "capacitance": 5, "leak": 0.01})
net.add_node("town", supply=-2)
pump = {"cost": power_price, "capacity": 12, "congestion": {"coefficient": 0.1, "power": 2}}
net.add_edge("lake", "tower", id="main", inertia=1.5, friction=0.8, lower=-math.inf, pump=pump)
net.add_edge("tower", "town", id="line", gain=0.95)

comparison = phflow.compare(net, tolerance=1e-5)  # lp refuses: a time-expanded network has no inertia
print(comparison, end="\n\n")

result = comparison["direct"]
moments = result.at(range(0, 13, 2))
print(moments.flow.assign(pump=moments.pump["main"], tower=moments.stock["tower"]).round(2))
for title, balance in (("mass", result.mass_balance), ("energy", result.energy_balance)):
    print(f"{title}:", {name: round(amount, 3) for name, amount in balance.items()})
