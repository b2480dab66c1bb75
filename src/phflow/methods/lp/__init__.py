"""`lp`: the classical linear program. A congested edge becomes parallel edges of rising cost."""
