"""How a method is run, and its answer checked, on each kind of problem: static, over time, a system."""
