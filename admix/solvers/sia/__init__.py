"""Kasa and Rajan's sequential initialisation: fit the likelihood, then a penalised objective."""

from admix.solvers.sia.presets import solve, solve_high_dimensional, starts_itself

__all__ = ["solve", "solve_high_dimensional", "starts_itself"]
