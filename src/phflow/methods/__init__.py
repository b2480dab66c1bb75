"""Formulations and solvers put together: each method ends in a checked Result."""
