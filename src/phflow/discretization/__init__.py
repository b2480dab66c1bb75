"""Time: meshes, collocation schemes, sampled data and the time-expanded network."""
