"""Files to and from a Network, one module per format."""
