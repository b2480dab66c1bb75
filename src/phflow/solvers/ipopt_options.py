"""The settings of Ipopt, on every route."""

from __future__ import annotations

from typing import Any

# Absolute, for problems scaled to variables near 1 and an objective near 1000.
IPOPT_TOLERANCES = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-9,
    "bound_relax_factor": 1e-12,
}

IPOPT_OPTIONS: dict[str, Any] = {
    **IPOPT_TOLERANCES,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",  # the problem arrives scaled
    "max_iter": 1000,
    "print_level": 0,
}
