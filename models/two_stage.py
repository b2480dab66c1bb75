"""A two-stage stochastic program: book rail capacity now, and route the harvest once its size is known.

Each scenario is a network in a block of its own. The booking is one variable that they all share.
"""

import pyomo.environ as pyo

import phflow

HARVESTS = {"poor": (40, 0.3), "fair": (70, 0.5), "rich": (120, 0.2)}  # tonnes, and the probability
BOOKING = 5  # a tonne


def season(tonnes):
    net = phflow.Network()
    net.add_node("farm", supply=tonnes)
    net.add_node("port", supply=-tonnes)
    net.add_edge("farm", "port", id="rail", cost=2)
    net.add_edge("farm", "port", id="road", cost=4, congestion={"coefficient": 0.1, "power": 2})
    return net


def plan(harvests):
    model = pyo.ConcreteModel()
    model.booked = pyo.Var(bounds=(0, None))
    model.scenario = pyo.Block(list(harvests))
    for name, (tonnes, _) in harvests.items():
        phflow.build(season(tonnes), block=model.scenario[name])

    @model.Constraint(list(harvests))
    def within_booking(m, name):
        return m.scenario[name].flow["rail"] <= m.booked

    routing = sum(chance * model.scenario[name].total_cost for name, (_, chance) in harvests.items())
    model.expected_cost = pyo.Objective(expr=BOOKING * model.booked + routing)
    return model


# Solving one block solves the whole model; the result is that block's.
model = plan(HARVESTS)
best = phflow.solve(model.scenario["fair"])
print(f"{best.status}: book {model.booked.value:.1f} t, at an expected cost of {best.model_objective:.2f}")
for name, block in model.scenario.items():
    result = phflow.result_of(block)
    print(f"  {name}: {result.flow.round(1).to_dict()}, routing costs {result.objective:.1f}")

# The usual short cut is to plan for the mean harvest, and then to live with that booking.
mean = plan({"mean": (sum(tonnes * chance for tonnes, chance in HARVESTS.values()), 1.0)})
phflow.solve(mean)
model.booked.fix(mean.booked.value)
loss = phflow.solve(model.scenario["fair"]).model_objective - best.model_objective
print(f"Planning for the mean books {mean.booked.value:.1f} t, and costs {loss:.2f} more")
