"""Gaussian components under variational Bayes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from admix import kernels
from admix.data.profile import Profile
from admix.errors import InputError
from admix.models.arrays import tensor_from
from admix.models.covariance import structure_code
from admix.models.family import Expectation
from admix.models.gaussian import Gaussian
from admix.models.mixing import Mixing
from admix.models.registry import register
from admix.models.statistics import Statistics
from admix.models.weight_posteriors import posterior_class

_PRIORS = (
    "weight_concentration_prior",
    "mean_precision_prior",
    "mean_prior",
    "degrees_of_freedom_prior",
    "covariance_prior",
)
OPTIONS = ("covariance_type", "reg_covar", "weight_concentration_prior_type", *_PRIORS)
_POSTERIOR_COUNTS = ("log_mean_precision", "log_spare_degrees")


@register
class BayesianGaussian(Gaussian):
    """Normal-Wishart posteriors over Gaussian components, which EM fits by variational Bayes.

    `loc` is the posterior mean and `covariance` the inverse of the expected precision. `log_prob`
    is the expected log density: that Gaussian's, plus a constant per component. Priors left at None
    are as in scikit-learn: 1 / K, 1, the data's mean, d and the data's covariance.

    Args:
        n_components: the most components, K.
        n_features: the number of columns, d.
        covariance_type: "full", "tied", "diag" or "spherical".
        weight_concentration_prior_type: "dirichlet_process" or "dirichlet_distribution".
        weight_concentration_prior: lower values leave more components empty.
        mean_precision_prior: how many rows `mean_prior` is worth.
        mean_prior: the centre `(d,)` of the prior on the means.
        degrees_of_freedom_prior: the Wishart's, above d - 1.
        covariance_prior: its inverse scale: `(d, d)`, `(d,)` if "diag", a number if "spherical".
        reg_covar: added to every sample variance. The default guard is free of units.
        cells: for each column, the width of the cell that a value stands for, or 0.

    Examples:
        >>> import admix
        >>> from sklearn.datasets import make_blobs
        >>> X = make_blobs(600, centers=[[0, 0], [9, 9]], random_state=0)[0]
        >>> fit = admix.MixtureModel(5, family="bayesian-gaussian", random_state=0).fit(X)
        >>> int((fit.weights_ > 0.01).sum())
        2
    """

    name = "bayesian-gaussian"
    searched_structures = ("VII", "VVI", "EEE", "VVV")
    fitting_options = (*Gaussian.fitting_options, *_PRIORS)
    is_variational = True
    prior_loc: Tensor
    prior_scatter: Tensor  # shaped as the sums of squares are

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance_type: str = "full",
        *,
        weight_concentration_prior_type: str = "dirichlet_process",
        weight_concentration_prior: float | None = None,
        mean_precision_prior: float | None = None,
        mean_prior: Any = None,
        degrees_of_freedom_prior: float | None = None,
        covariance_prior: Any = None,
        reg_covar: float | None = None,
        cells: list[float] | None = None,
    ) -> None:
        k, d = n_components, n_features
        super().__init__(k, d, covariance_type, reg_covar=reg_covar, cells=cells)
        code = structure_code(covariance_type)
        if code not in self.searched_structures:
            raise InputError(
                f"Variational Bayes does not take covariance_type={covariance_type!r}. Use full, "
                "tied, diag or spherical."
            )
        posterior_class(weight_concentration_prior_type)
        self.is_tied = code == "EEE"
        shape = {"VII": (), "VVI": (d,)}.get(code, (d, d))
        self.given: dict[str, Any] = {
            "weight_concentration_prior_type": weight_concentration_prior_type,
            **_checked("weight_concentration_prior", weight_concentration_prior, (), 0),
            **_checked("mean_precision_prior", mean_precision_prior, (), 0),
            **_checked("mean_prior", mean_prior, (d,), -math.inf),
            **_checked("degrees_of_freedom_prior", degrees_of_freedom_prior, (), d - 1),
            **_checked("covariance_prior", covariance_prior, shape, 0),
        }
        self.prior_rows = self.given["mean_precision_prior"] or 1.0
        self.prior_degrees = self.given["degrees_of_freedom_prior"] or float(d)
        self.register_buffer("prior_loc", torch.zeros(d))
        self.register_buffer("prior_scatter", torch.ones(d) if len(shape) < 2 else torch.eye(d))
        self.log_mean_precision = nn.Parameter(torch.zeros(k))
        self.log_spare_degrees = nn.Parameter(torch.zeros(k))  # those above d - 1

    def options(self) -> dict[str, Any]:
        own = super().options()
        del own["parameterization"]
        return own | self.given

    def new_mixing(self) -> Mixing:
        prior = self.given["weight_concentration_prior"] or 1 / self.n_components
        kind = posterior_class(self.given["weight_concentration_prior_type"])
        return kind(self.n_components, prior)

    def take_priors_from(self, profile: Profile, scatter: Tensor) -> None:
        # Correlations from the scatter and variances from the profile, since only it allows for gaps.
        n = profile.total_weight
        found = (profile.variance * (n / (n - 1) if n > 1 else 1)).maximum(self.guard.floor)
        if not self.covariance.diagonal:
            factor = torch.where(profile.is_constant, 0, found / scatter.diagonal()).sqrt()
            found = (scatter * factor * factor[:, None]).diagonal_scatter(found)
        elif structure_code(self.covariance_type) == "VII":
            found = found.mean()
        for prior, name, default in (
            (self.prior_loc, "mean_prior", profile.mean),
            (self.prior_scatter, "covariance_prior", found),
        ):
            prior.copy_(default if self.given[name] is None else tensor_from(self.given[name]))

    @property
    def mean_precision(self) -> Tensor:
        return self.log_mean_precision.double().exp()

    @property
    def degrees_of_freedom(self) -> Tensor:
        return self.log_spare_degrees.double().exp() + (self.n_features - 1)

    @torch.no_grad()
    def set_certainty(self, mean_precision: Tensor, degrees_of_freedom: Tensor) -> None:
        self.log_mean_precision.copy_(mean_precision.log())
        self.log_spare_degrees.copy_((degrees_of_freedom - (self.n_features - 1)).log())

    def parameter_counts(self) -> dict[str, int]:
        counts = super().parameter_counts()
        return {name: count for name, count in counts.items() if name not in _POSTERIOR_COUNTS}

    def fused(self, log_weights: Tensor) -> kernels.Components:
        return super().fused(log_weights + self._doubt().to(log_weights.dtype))

    def expect_incomplete(self, x: Tensor) -> Expectation:
        found = super().expect_incomplete(x)
        return found._replace(log_prob=found.log_prob + self._doubt().to(x.dtype))

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        """With every constant, so that the objective less this is the memberships' entropy."""
        constant = self._doubt() - self.n_features / 2 * math.log(2 * math.pi)
        return super().expected_log_prob(statistics) + statistics.mass @ constant

    def log_normalizer(self) -> Tensor:
        degrees, d = self.degrees_of_freedom, self.n_features
        log_det = self.log_det().double() + d * (degrees / 2).log()
        wishart = self._halves(degrees).lgamma().sum() - degrees @ log_det / 2
        return wishart - d / 2 * self.log_mean_precision.double().sum()

    def linear_image(self, matrix: Tensor, offset: Tensor, blur: Tensor, **options: Any) -> Any:
        plain = Gaussian.from_parameters(self.loc, self.covariance_matrix, self.covariance_type)
        return plain.linear_image(matrix, offset, blur, **options)

    def _estimate(self, statistics: Statistics, *, first_time: bool) -> None:
        mass, anchor, diagonal = statistics.mass, statistics.anchor["loc"], self.covariance.diagonal
        # The prior on the means counts as `prior_rows` more rows, all at `prior_loc`.
        offset, rows = self.prior_loc - anchor, self.prior_rows
        square = offset.square() if diagonal else offset[:, :, None] * offset[:, None]
        first = statistics.sums["first"] + rows * offset
        sums = {"first": first, "second": statistics.sums["second"] + rows * square}
        pooled = replace(statistics, mass=mass + rows, sums=sums)
        self.loc.copy_(anchor + first / pooled.mass[:, None])
        scatter = self._about(pooled, self.loc.double())["second"] + self.prior_scatter
        if self.guard.reg_covar:
            variances = scatter if diagonal else scatter.diagonal(dim1=1, dim2=2)
            variances += self.guard.reg_covar * mass[:, None]
        degrees = self.prior_degrees + mass
        sample = scatter / (degrees[:, None] if diagonal else degrees[:, None, None])
        if self.guard.reg_covar is None:
            sample = self.guard(sample, diagonal=diagonal)
        self.fit_structure(sample, degrees, first_time=first_time)
        self.set_certainty(pooled.mass, degrees.mean() if self.is_tied else degrees)

    def _doubt(self) -> Tensor:
        """What the posterior's spread adds to each component's log density `(k,)`; never above 0."""
        degrees, d = self.degrees_of_freedom, self.n_features
        log_det_gap = self._halves(degrees).digamma().sum(0) - d * (degrees / 2).log()
        return (log_det_gap - d / self.mean_precision) / 2

    def _halves(self, degrees: Tensor) -> Tensor:
        return (degrees - torch.arange(self.n_features, device=degrees.device)[:, None]) / 2


def _checked(name: str, value: Any, shape: tuple[int, ...], above: float) -> dict[str, Any]:
    """The option as JSON values. A matrix lies `above` 0 if it is positive definite."""
    if value is None:
        return {name: None}
    found = tensor_from(value, name).double().cpu().numpy()
    is_sound = found.shape == shape and np.isfinite(found).all()
    if len(shape) == 2:
        wanted = f"a symmetric, positive definite matrix of shape {shape}"
        is_sound = is_sound and np.allclose(found, found.T) and np.linalg.eigvalsh(found)[0] > 0
    else:
        wanted = f"{shape[0]} finite values" if shape else "a number"
        wanted += f" above {above}" if above > -math.inf else ""
        is_sound = is_sound and (found > above).all()
    if not is_sound:
        shown = np.array2string(found, threshold=8) if found.ndim else value
        raise InputError(f"{name} is {shown}. Give {wanted}.")
    return {name: found.tolist()}
