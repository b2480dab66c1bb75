"""Ways to make a program smaller or tighter before a solver sees it."""
