"""Kasa and Rajan's sequential initialisation: fit the likelihood, then a penalised objective."""

from admix.solvers.sia.solver import SIA, HighDimensionalSIA

__all__ = ["SIA", "HighDimensionalSIA"]
