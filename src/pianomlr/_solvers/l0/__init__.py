"""Choosing a support under `max_nonzero` or `l0_alpha`.

A unit is what the penalty counts: a weight, or with `grouped` a feature or a group of features.
"""

from .search import solve_l0

__all__ = ["solve_l0"]
