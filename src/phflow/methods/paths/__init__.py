"""What the methods share for many commodities: paths, the joint LP, and why there is no answer."""
