"""`adjoint`: the paper's projected gradient. Start with algorithm.py."""
