"""Which depots to open: first with fixed costs in the network, then with rules of your own in the model."""

import math

import pyomo.environ as pyo

import phflow

# A site has a place, a capacity and a yearly rent; a town has a place and a demand.
SITES = {
    "Harbour": ((0, 1), 90, 310),
    "Airfield": ((4, 5), 60, 180),
    "Junction": ((5, 2), 120, 420),
    "Quarry": ((9, 4), 70, 150),
}
TOWNS = {"Alder": ((1, 3), 35), "Birch": ((3, 0), 30), "Cedar": ((6, 5), 40), "Damson": ((9, 1), 45)}

net = phflow.Network("depots")
for site, (place, capacity, rent) in SITES.items():
    net.add_node(site, position=place, input={"capacity": capacity, "fixed_cost": rent})
for town, (place, demand) in TOWNS.items():
    net.add_node(town, supply=-demand, position=place)
    for site, (origin, _, _) in SITES.items():
        net.add_edge(site, town, cost=round(math.dist(origin, place), 1))


def report(title, result):
    opened = ", ".join(result.input[result.input > 0].index)
    print(f"{title}: {result.status}, {result.model_objective:g} with {opened}")


report("As it is", phflow.solve(net))

# Each town is to have a single depot. Any M will do: phflow finds the least, and lets nothing leak.
model = phflow.build(net)
model.serves = pyo.Var(SITES, TOWNS, domain=pyo.Binary)


@model.Constraint(SITES, TOWNS)
def only_if_it_serves(m, site, town):
    return m.flow[f"{site}->{town}"] <= 1e9 * m.serves[site, town]


@model.Constraint(TOWNS)
def one_depot(m, town):
    return sum(m.serves[site, town] for site in SITES) == 1


report("With one depot a town", phflow.solve(model))

# The model has a binary for each fixed cost. The Airfield and the Quarry would need the same crane.
model.crane = pyo.Constraint(expr=model.in_use["Airfield (input)"] + model.in_use["Quarry (input)"] <= 1)
result = phflow.solve(model)
report("And with one crane", result)
print(
    "With these choices kept, a unit more of demand costs", (-result.prices[list(TOWNS)]).round(6).to_dict()
)
