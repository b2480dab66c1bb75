"""Users' Python functions as Pyomo expressions, with derivatives on arrays."""
