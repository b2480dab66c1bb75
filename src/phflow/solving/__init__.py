"""`solve`: choose a method, run it, check its answer, and undo the reductions. Start with driver.py."""
