"""A finite mixture: a mixing rule over a family's components."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from admix.data.source import Rows
from admix.errors import InputError
from admix.models.arrays import tensor_from
from admix.models.assignment import Assignment
from admix.models.family import Expectation, Family
from admix.models.gates import Gate, LogitGate
from admix.models.gaussian import Gaussian
from admix.models.mixing import Mixing
from admix.models.statistics import Statistics
from admix.models.units import Units, prefixed

_GROUP_ALIASES = {"means": "loc", "covariances": "covariance"}
_START_NOISE_WEIGHT = 0.05
# A log-probability of zero that is still finite, so that 0 log 0 stays 0 in users' losses.
_RULED_OUT = -1e30


class Mixture(nn.Module):
    """p(x) = sum_k weight_k p_k(x). Calling it gives `log_prob`.

    Args:
        components: a `Family` with the K components.
        weights: K values that sum to 1. They are equal by default.
        noise_log_density: adds one more component, the last, whose density is this constant.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [4.0]], [[[1.0]], [[1.0]]])
        >>> model.responsibilities(torch.tensor([[2.0]])).tolist()
        [[0.5, 0.5]]
    """

    noise_log_density: Tensor | None
    known_labels: Tensor | None = None  # of the rows at hand; see `given`
    covariates: Tensor | None = None  # likewise

    def __init__(
        self, components: Family, weights: Any = None, *, noise_log_density: float | None = None
    ) -> None:
        super().__init__()
        if not isinstance(components, Family):
            raise InputError(
                f"A Mixture is made of a family of components, not of {components!r}. For 3 "
                "Gaussians in 2 columns, write admix.Mixture(admix.models.Gaussian(3, 2)). To fit "
                "data, use admix.GaussianMixture(3).fit(X)."
            )
        like = next(components.parameters(), torch.empty(0)).detach()
        self.components = components
        self.mixing = components.new_mixing().to(like)
        noise = None if noise_log_density is None else like.new_tensor(noise_log_density)
        self.register_buffer("noise_log_density", noise)
        self.logits = nn.Parameter(like.new_zeros(components.n_components + self.has_noise))
        if weights is not None:
            self.set_weights(weights)
        elif self.has_noise:
            self.set_weights([1 / self.n_components] * self.n_components)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "mixing" not in self._modules:  # older pickles have none
            self.mixing = Mixing()

    @classmethod
    def gaussian(cls, weights: Any, loc: Any, covariance: Any, **options: Any) -> Self:
        """A Gaussian mixture with given parameters; see `Gaussian.from_parameters`."""
        return cls(Gaussian.from_parameters(loc, covariance, **options), weights)

    @property
    def n_components(self) -> int:
        return self.components.n_components

    @property
    def n_features(self) -> int:
        return self.components.n_features

    @property
    def has_noise(self) -> bool:
        return self.noise_log_density is not None

    @property
    def is_gated(self) -> bool:
        """Whether the weights depend on covariates."""
        return isinstance(self.mixing, Gate)

    @property
    def log_weights(self) -> Tensor:
        """`(k,)`, or `(n, k)` in a gated model that has been `given` rows."""
        if self.is_gated and self.covariates is not None:
            return self.mixing(self.covariates)
        return self.mixing.log_weights(self.logits)

    @property
    def weights(self) -> Tensor:
        return self.logits.softmax(-1)

    @torch.no_grad()
    def set_weights(self, weights: Any) -> None:
        """Set the weights. If the noise component's is left out, it gets a small share."""
        values = tensor_from(weights, "weights").to(self.logits.device, torch.float64)
        if self.has_noise and values.shape == (self.n_components,):
            noise = values.new_tensor([_START_NOISE_WEIGHT])
            values = torch.cat([values * (1 - noise), noise])
        if values.shape != self.logits.shape:
            raise InputError(
                f"The weights have shape {tuple(values.shape)}; give {len(self.logits)} values."
            )
        if not ((values >= 0).all() and abs(float(values.sum()) - 1) < 1e-4):
            raise InputError(
                f"The weights must not be negative and must sum to 1, but range from "
                f"{float(values.min())} to {float(values.max())} and sum to {float(values.sum())}."
            )
        self.logits.copy_(values.clamp_min(1e-300).log())

    def given(self, rows: Rows) -> Self:
        """A view, on the same parameters, that knows these rows' labels and covariates.

        A labelled row's other components are ruled out, so its `log_prob` is log p(x, label).
        """
        if rows.known is None and not self.is_gated:
            return self
        view = copy.copy(self)
        view.known_labels, view.covariates = rows.known, rows.covariates
        return view

    def ungated(self) -> Self:
        """A view, on the same parameters, in which every row has the overall shares."""
        if not self.is_gated:
            return self
        view = copy.copy(self)
        vars(view)["_modules"] = {**self._modules, "mixing": Mixing()}
        return view

    def joint(self, component_log_prob: Tensor) -> Tensor:
        """log(weight * density) from the family's `(n, k)` log densities, noise included."""
        if self.noise_log_density is not None:
            noise = self.noise_log_density.expand(len(component_log_prob), 1)
            component_log_prob = torch.cat([component_log_prob, noise], 1)
        scores, known = component_log_prob + self.log_weights, self.known_labels
        if known is None or len(known) != len(scores):
            return scores
        others = known[:, None] != torch.arange(scores.shape[1], device=scores.device)
        return scores.masked_fill(others & (known[:, None] >= 0), _RULED_OUT)

    def joint_log_prob(self, x: Tensor) -> Tensor:
        """log(weight * density), `(n, k)`. Cells that are NaN are marginalised."""
        if x.ndim != 2 or x.shape[1] != self.n_features:
            raise InputError(
                f"x has shape {tuple(x.shape)}, but this mixture takes (rows, {self.n_features})."
            )
        if x.dtype == torch.float64 and self.logits.dtype != x.dtype:
            # Widening the parameters keeps the rows' precision, and gradients still reach them.
            state = {
                name: value.double() if value.is_floating_point() else value
                for name, value in self.state_dict(keep_vars=True).items()
            }
            return torch.func.functional_call(self, state, (x,), {"joint": True})
        x = x.to(self.logits.dtype)
        family = self.components
        if not (x.is_meta or x.is_sparse) and x.isnan().any():
            found = family.expect_incomplete(x)
        else:
            found = Expectation(family.log_prob(x), lambda _: {})
        return self.joint(family.over_cells(found, x).log_prob)

    def log_prob(self, x: Tensor) -> Tensor:
        """Log densities `(n,)`, differentiable in the parameters and in `x`."""
        return self.joint_log_prob(x).logsumexp(-1)

    def forward(self, x: Tensor, *, joint: bool = False) -> Tensor:
        return self.joint_log_prob(x) if joint else self.log_prob(x)

    def responsibilities(
        self, x: Tensor, temperature: float = 1.0, regularizer: str = "entropy"
    ) -> Tensor:
        """Memberships `(n, k)`: the posterior at temperature 1, hard labels at 0."""
        return Assignment(temperature, regularizer)(self.joint_log_prob(x))[1]

    @torch.no_grad()
    def sample(
        self, n: int, *, seed: int | None = None, covariates: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Rows `(n, d)` and their components `(n,)`. The noise component is not drawn from."""
        with nullcontext() if seed is None else self.seeded(seed):
            if self.is_gated and covariates is not None:
                weights = self.mixing(covariates)[:, : self.n_components].softmax(-1)
                component = torch.multinomial(weights, 1)[:, 0]
            else:
                weights = self.logits[: self.n_components].softmax(-1)
                component = torch.multinomial(weights, n, replacement=True)
            return self.components.sample(component), component

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Draws inside the block repeat, and leave torch's generators as they were."""
        device = self.logits.device
        devices = [] if device.type == "cpu" else [device]
        with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
            (torch.manual_seed if devices else torch.default_generator.manual_seed)(seed)
            yield

    def to_distribution(self) -> torch.distributions.MixtureSameFamily:
        if self.has_noise:
            raise InputError("torch.distributions has no noise component. Fit without one.")
        choice = torch.distributions.Categorical(logits=self.logits)
        return torch.distributions.MixtureSameFamily(choice, self.components.to_distribution())

    @torch.no_grad()
    def impute(self, x: Tensor) -> Tensor:
        """`x` with each NaN replaced by its mean given the row's observed cells."""
        shares = self.joint_log_prob(x)[:, : self.n_components].softmax(-1)
        filled = self.components.impute(x.to(self.logits.dtype), shares.to(self.logits.dtype))
        return torch.where(x.isnan(), filled, x)

    @torch.no_grad()
    def marginal(self, columns: Sequence[int]) -> "Mixture":
        """The Gaussian mixture of these columns alone."""
        return Mixture(gaussian_part(self, "marginal").marginal(columns), self.weights)

    @torch.no_grad()
    def conditional(self, columns: Sequence[int], values: Any) -> "Mixture":
        """The Gaussian mixture of the other columns, in order, given these columns' values."""
        given = tensor_from(values, "values").to(self.logits)
        if given.shape != (len(columns),) or not given.isfinite().all():
            raise InputError(f"Give one finite value for each of the {len(columns)} columns.")
        weights = self.marginal(columns).responsibilities(given[None])[0]
        return Mixture(gaussian_part(self, "conditional").conditional(columns, given), weights)

    def freeze(self, *groups: str, frozen: bool = True) -> Self:
        """Keep parameter groups, such as "weights", "loc" or "covariance", as they are in fits."""
        known = ["weights", *self.components.parameter_counts()]
        for given in groups:
            group = given if given in known else _GROUP_ALIASES.get(given)
            if group not in known:
                raise InputError(f"Cannot freeze {given!r}. The groups are {', '.join(known)}.")
            weights = [self.logits, *self.mixing.parameters()]
            for parameter in weights if group == "weights" else self.components.group(group):
                parameter.requires_grad_(not frozen)
        return self

    @property
    def frozen(self) -> list[str]:
        """The names of the frozen groups."""
        family = self.components
        groups = [group for group in family.parameter_counts() if not family.is_free(group)]
        return groups if self.logits.requires_grad else ["weights", *groups]

    @property
    def n_parameters(self) -> int:
        """The free parameters, as information criteria count them."""
        counts = self.components.parameter_counts() | {
            "weights": self.mixing.n_parameters(self.logits)
        }
        frozen = self.frozen
        # As in mclust, the noise component's volume counts as a parameter.
        return self.has_noise + sum(n for group, n in counts.items() if group not in frozen)

    def units(self) -> Units:
        return prefixed("components", self.components.units())

    @torch.no_grad()
    def update_weights(self, statistics: Statistics) -> None:
        if self.logits.requires_grad:
            self.mixing.update(self.logits, self._all_mass(statistics), statistics.total)
            if isinstance(self.mixing, LogitGate) and statistics.gate is not None:
                self.mixing.step(statistics.gate, statistics.total)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """The closed-form M-step, in place."""
        self.update_weights(statistics)
        with self.components.holding_frozen():
            self.components.update(statistics)

    def expected_log_prob(self, statistics: Statistics, own: Tensor | None = None) -> Tensor:
        """EM's Q function. Where the statistics were taken, its gradient is the objective's.

        `own` is the components' part of it, if that is at hand.
        """
        own = self.components.expected_log_prob(statistics) if own is None else own
        return self.mixing.expected_log_prob(self.logits, self._all_mass(statistics)) + own

    def _all_mass(self, statistics: Statistics) -> Tensor:
        if not self.has_noise:
            return statistics.mass
        noise = (statistics.total - statistics.mass.sum()).clamp_min(0)
        return torch.cat([statistics.mass, noise[None]])


def gaussian_part(model: Mixture, purpose: str, *, allow_noise: bool = False) -> Gaussian:
    """The components, for work that only Gaussian mixtures allow."""
    if not isinstance(model.components, Gaussian):
        raise InputError(
            f"{purpose} needs a Gaussian mixture, but the model's family is "
            f"{model.components.label}. Use admix.MixtureModel, or fit Gaussians."
        )
    if model.has_noise and not allow_noise:
        raise InputError(f"{purpose} needs a Gaussian mixture without a noise component.")
    return model.components
