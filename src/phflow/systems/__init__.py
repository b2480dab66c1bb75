"""Port-Hamiltonian systems, their integration in time and their adjoints."""
