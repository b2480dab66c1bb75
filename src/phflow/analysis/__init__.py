"""Analyses that are built on solving: comparisons, sweeps, sensitivity and the classical special cases."""
