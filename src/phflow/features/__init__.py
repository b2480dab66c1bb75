"""A function for each feature of a network, which adds its variables and equations to the program."""
