"""Components in which a response depends on the other columns."""

from admix.models.regression.base import Regression
from admix.models.regression.responses import (
    BinomialRegression,
    GaussianRegression,
    PoissonRegression,
    regression_for,
)

__all__ = [
    "BinomialRegression",
    "GaussianRegression",
    "PoissonRegression",
    "Regression",
    "regression_for",
]
