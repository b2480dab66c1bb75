"""The first stage: cells, and the numbers, times and units in them."""
