"""Sheets of cells, and the numbers, times and units in them."""
