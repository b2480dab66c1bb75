"""The settings of Ipopt, on every route."""

from __future__ import annotations

from typing import Any

from phflow.tolerances import IPOPT_TOLERANCES

IPOPT_OPTIONS: dict[str, Any] = {
    **IPOPT_TOLERANCES,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",  # the problem arrives scaled
    "max_iter": 1000,
    "print_level": 0,
}
