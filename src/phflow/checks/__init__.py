"""The independent checks of answers. They read the problem as posed, and share no code with the solvers."""
