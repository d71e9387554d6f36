"""The skew-normal and skew-t families."""

from typing import Any

from admix.models.degrees_of_freedom import DegreesOfFreedom, DfOption
from admix.models.skew.base import MAX_ERROR, Skewed


class SkewNormal(Skewed):
    """Canonical fundamental skew-normal components.

    The skew matrix is d x `q` (1 by default), or diagonal with `skew_type="diag"`. For q > 1 the
    density is an estimate from quasi-random points, randomised by `seed`. A fit starts with
    `n_points` and adds more until a row's log density typically has an error within `max_error`.
    """

    name = "skew-normal"


class SkewT(Skewed):
    """Canonical fundamental skew-t (CFUST) components.

    The options are those of `SkewNormal`, and `df`: "each" or "shared" to estimate the degrees of
    freedom, or one or k numbers to fix them.
    """

    name = "skew-t"
    df: DegreesOfFreedom

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance_type: str = "full",
        *,
        df: DfOption = "each",
        q: int | None = None,
        skew_type: str = "full",
        n_points: int | None = None,
        max_error: float = MAX_ERROR,
        seed: int = 0,
        parameterization: str = "cholesky",
        reg_covar: float | None = None,
    ) -> None:
        super().__init__(
            n_components,
            n_features,
            covariance_type,
            q=q,
            skew_type=skew_type,
            n_points=n_points,
            max_error=max_error,
            seed=seed,
            parameterization=parameterization,
            reg_covar=reg_covar,
        )
        self.df = DegreesOfFreedom(n_components, df)

    def options(self) -> dict[str, Any]:
        return {**super().options(), "df": self.df.option}
