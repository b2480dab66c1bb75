"""The third stage: what a block says about the network."""
