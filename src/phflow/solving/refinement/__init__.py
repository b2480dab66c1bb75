"""Finer and finer time grids, until the error is proven or estimated to be within the tolerance."""
