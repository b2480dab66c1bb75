"""The command line. Exit status: 0 optimal; 1 infeasible, unbounded, limit or failure; 2 bad input."""

from phflow.cli.run import main

__all__ = ["main"]
