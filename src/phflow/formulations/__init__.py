"""From a network to Pyomo blocks, one file per formulation. Solves nothing."""
