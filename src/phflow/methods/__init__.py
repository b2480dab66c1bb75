"""The algorithms, a package for each. table.py says what each one can represent."""
