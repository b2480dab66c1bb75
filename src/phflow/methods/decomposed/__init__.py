"""`decomposed`: each part solves its own equations, and the parts agree on port flows and prices."""
