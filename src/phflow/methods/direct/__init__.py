"""`direct`: discretize the control problem with pyomo.dae, then solve it."""
