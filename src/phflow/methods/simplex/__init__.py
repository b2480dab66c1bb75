"""`simplex`: the network simplex, written to be read."""
