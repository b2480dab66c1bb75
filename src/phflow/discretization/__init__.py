"""Time grids, collocation schemes, and the schemes of the time-expanded network."""
