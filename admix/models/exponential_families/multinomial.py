"""Multinomial components, for dense or sparse counts."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, distributions

from admix.data.profile import Profile
from admix.errors import InputError
from admix.models.exponential_families import _checks
from admix.models.exponential_families.base import LEAST, Bounds, ExponentialFamily
from admix.models.family import Expectation
from admix.models.registry import register
from admix.models.reported import Reported, by_column
from admix.models.statistics import Sums


@register
class Multinomial(ExponentialFamily):
    """Rows of counts that share their total among the columns with chances `probs`.

    Each row's density is conditional on its own total. Rows may be a sparse COO tensor.

    Args:
        n_components: the number of components, K.
        n_features: the number of columns, d.
        trials: the total of sampled rows. A fit takes the data's mean total by default.

    Examples:
        >>> import torch, admix
        >>> model = admix.Mixture(admix.models.Multinomial(2, 3))
        >>> model.log_prob(torch.tensor([[2.0, 0.0, 5.0]])).shape
        torch.Size([1])
    """

    name = "multinomial"
    support = "whole numbers from 0 up"
    accepts_sparse = True
    groups = {"probs": "logits"}
    discrete = True

    def __init__(self, n_components: int, n_features: int, trials: int = 1) -> None:
        super().__init__(n_components, n_features)
        (self.trials,) = _checks.sizes("trials", trials, 1)
        self.logits = self._spread_out()

    @classmethod
    def for_data(cls, n_components: int, profile: Profile, **options: Any) -> Self:
        if options.get("trials") is None:
            options["trials"] = int(profile.mean.sum().clamp(1, 2**53).round())
        return super().for_data(n_components, profile, **options)

    @classmethod
    def from_parameters(cls, probs: Any, trials: int = 1) -> Self:
        """Components with chances `(k, d)` whose rows sum to 1."""
        probs = _checks.shares("probs", probs)
        return cls(len(probs), probs.shape[1], trials).with_raw(probs=probs.log())

    def options(self) -> dict[str, Any]:
        return {"trials": self.trials}

    @property
    def probs(self) -> Tensor:
        return self.logits.softmax(1)

    def in_support(self, x: Tensor) -> Tensor:
        return _checks.is_count(x)

    def log_prob(self, x: Tensor) -> Tensor:
        if not x.is_sparse:
            return super().log_prob(x)
        x = x.coalesce()
        outside = _row_sums(x, lambda values: (~self.in_support(values)).to(values.dtype))
        return torch.where(outside > 0, -torch.inf, self.expect(x).log_prob)

    def expect(self, x: Tensor) -> Expectation:
        return super().expect(_thinned(x))

    def expect_incomplete(self, x: Tensor) -> Expectation:
        raise InputError(
            "The multinomial family cannot take missing counts, since a row's total is then "
            "unknown. Fill them, or use the poisson family."
        )

    def reported(self) -> list[Reported]:
        return [Reported("probability", self.probs, by_column, "unit", self._at_limit("probs"))]

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self.trials * self.probs
        return mean, mean * (1 - self.probs)

    def log_det(self) -> Tensor:
        """Of the covariance of all counts but one, which the others determine."""
        return self.logits.log_softmax(1).sum(1) + (self.n_features - 1) * math.log(self.trials)

    def to_distribution(self) -> distributions.Distribution:
        # Unvalidated, so that it scores rows with any total.
        return distributions.Multinomial(self.trials, logits=self.logits, validate_args=False)

    def parameter_counts(self) -> dict[str, int]:
        return {"probs": self.n_components * (self.n_features - 1)}

    def start_features(self, x: Tensor) -> Tensor:
        x = x.to_dense()
        return x / x.sum(1, keepdim=True).clamp_min(1)

    def divergence(self, x: Tensor, centers: Tensor) -> Tensor:
        # The relative entropy of x + shift from centers + shift, skipping the zeros of x.
        shift = 1 / min(self.n_features, 2 * self.trials) / 2
        rows, seeds = _thinned(x).double(), centers.double()
        log_ratio = (seeds / shift).log1p()
        own = _row_sums(rows, lambda share: (share + shift) * (share / shift).log1p() - share)
        value = own - rows @ log_ratio.T.contiguous() + (seeds - shift * log_ratio).sum(1)
        return (self.trials * value).clamp_min(0).to(x.dtype)

    def _natural(self) -> Tensor:
        return self.logits.double().log_softmax(1)

    def _log_base(self, x: Tensor) -> Tensor:
        totals = _row_sums(x, lambda values: values)
        return (totals + 1).lgamma() - _row_sums(x, lambda values: (values + 1).lgamma())

    def _linear(
        self, x: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        return x @ self._natural().T.contiguous(), lambda r: (x.t() @ r).T.contiguous()

    def _averages(self, sums: Sums) -> tuple[Tensor, Tensor]:
        totals = sums["sufficient"].sum(1, keepdim=True).expand(-1, self.n_features)
        return super()._averages({**sums, "observed": totals})

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        return {"probs": average.log()}

    def _bounds(self) -> Bounds:
        return {"probs": (math.log(LEAST / self.n_features), None)}

    def _draw(self, component: Tensor) -> Tensor:
        # Halving the columns again and again costs the same for any number of trials.
        width = 2 ** (self.n_features - 1).bit_length()
        masses = [torch.nn.functional.pad(self._natural().exp(), (0, width - self.n_features))]
        while masses[-1].shape[1] > 1:
            masses.append(masses[-1].unflatten(1, (-1, 2)).sum(2))
        counts = masses.pop().new_full((len(component), 1), self.trials)
        for mass in reversed(masses):
            share = (mass[:, ::2] / (mass[:, ::2] + mass[:, 1::2])).nan_to_num()
            left = torch.binomial(counts, share[component])
            counts = torch.stack([left, counts - left], 2).flatten(1)
        return counts[:, : self.n_features]

    @property
    def chunk_rows(self) -> int:
        # Sparse rows are far narrower than d, and each chunk costs k x d whatever its length.
        return max(super().chunk_rows, 1024)


def _thinned(x: Tensor) -> Tensor:
    """Dense rows as sparse ones if most cells are zero, as in a sample of sparse data."""
    if x.is_sparse or x.is_meta or x.requires_grad or x.count_nonzero() > x.numel() // 10:
        return x
    index = x.nonzero().T
    return torch.sparse_coo_tensor(
        index, x[index[0], index[1]], x.shape, is_coalesced=True, check_invariants=False
    )


def _row_sums(x: Tensor, term: Callable[[Tensor], Tensor]) -> Tensor:
    """Each row's sum `(n, 1)` of a term that is zero at zero."""
    if not x.is_sparse:
        return term(x).sum(1, keepdim=True)
    x = x.coalesce()
    terms = term(x.values())
    return terms.new_zeros(len(x)).index_add(0, x.indices()[0], terms)[:, None]
