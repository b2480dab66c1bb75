"""Rewrites of a network that keep it a network, each beside the function that undoes it on a solution."""
