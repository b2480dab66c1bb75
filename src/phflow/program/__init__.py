"""The one optimization program behind every network, and the writers that hand it to solvers and to Pyomo."""
