"""A day of electric load with a battery that charges at night and shaves the evening peak."""

import numpy as np
import pandas as pd

import phflow

# An invented load, in MW. A date index counts in hours from its first entry.
hours = pd.date_range("2026-06-01", periods=25, freq="h")
load = pd.Series(700 - 200 * np.cos(2 * np.pi * (np.arange(25) - 5) / 24), hours)


def grid(storage):
    net = phflow.Network("day of load", horizon=24)
    net.add_node("fuel", input={})
    net.add_node("city", supply=-load)
    net.add_node("battery", reservoir={"capacity": storage, "leak": 0.002})
    net.add_edge(
        "fuel", "city", id="base", cost=20, capacity=750, congestion={"coefficient": 0.01, "power": 2}
    )
    net.add_edge("fuel", "city", id="peak", cost=70, congestion={"coefficient": 0.1, "power": 2})
    net.add_edge("city", "battery", id="charge", capacity=150, gain=0.9)
    net.add_edge("battery", "city", id="discharge", capacity=150)
    return net


without, result = (phflow.solve(grid(storage), "direct", tolerance=1e-5) for storage in (0, 600))
print(f"a battery of 600 MWh saves {without.objective - result.objective:,.0f} of {without.objective:,.0f}\n")
moments = result.at(hours[::3])
print(moments.flow.assign(stored=moments.stock["battery"], price=-moments.prices["city"]).round(1))
print("\nmass balance:", {name: round(amount, 1) for name, amount in result.mass_balance.items()})
