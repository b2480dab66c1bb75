"""The Result, its independent check and the comparison of methods."""
