"""What exponential families share: everything that follows from their sufficient statistics."""

from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from admix import kernels
from admix.models.family import Expectation, Family
from admix.models.registry import is_built_in
from admix.models.statistics import Statistics, Sums

# The least rate or probability: a value never seen in a component is unlikely, not impossible.
LEAST = 1e-10
_START_SHARE = 0.05
_NO_MASS = 1e-250
# Past these the kernel's sums leave the cache, or look-ups beat its one-hot rows.
_MOST_FUSED_SUMS, _MOST_FUSED_LEVELS = 2**15, 64

Bounds = dict[str, tuple[Tensor | float, float | None]]


class ExponentialFamily(Family):
    """log p_k(x) = T(x) . natural_k - sum_j log_partition_kj + sum_j log_base(x_j).

    T has m entries, each a function of one column. The sums are "sufficient" `(k, m)` and
    "observed" `(k, d)`, the mass behind each column, so missing cells just drop out. The terms
    cancel heavily for large counts, so the hooks work in float64 whatever the model's dtype.
    """

    groups: ClassVar[dict[str, str]]  # each parameter group, and the raw parameter behind it
    discrete: ClassVar[bool] = False
    filler: float = 1.0  # a value in the support, to stand in for masked cells

    # What a family defines, besides in_support, moments, to_distribution and divergence

    def _sufficient(self, x: Tensor) -> Tensor:
        return x

    def _natural(self) -> Tensor:
        raise NotImplementedError

    def _log_partition(self) -> Tensor:
        return self._natural().new_zeros(self.n_components, self.n_features)

    def _log_base(self, x: Tensor) -> Tensor | None:
        return None

    def _expected(self) -> Tensor:
        """The mean of T in each component, `(k, m)`."""
        return self.moments()[0].double()

    def _estimate(self, average: Tensor) -> dict[str, Tensor]:
        """The raw parameters, by group, that fit averages `(k, m)` of T best."""
        raise NotImplementedError

    def _draw(self, component: Tensor) -> Tensor:
        raise NotImplementedError

    def _bounds(self) -> Bounds:
        """The least and greatest raw value, by group."""
        return {}

    def _by_statistic(self, by_column: Tensor) -> Tensor:
        """Spread `(..., d)` over the entries of T, `(..., m)`."""
        return by_column

    def _as_discrete(self, log_weights: Tensor) -> kernels.Discrete | None:
        return None

    def in_support(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def moments(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    # The distribution

    def log_prob(self, x: Tensor) -> Tensor:
        inside = self.in_support(x)
        log_prob = self._expect(torch.where(inside, x, self.filler), None).log_prob
        return torch.where(inside.all(1, keepdim=True), log_prob, -torch.inf)

    def sample(self, component: Tensor) -> Tensor:
        return self._draw(component).to(next(self.parameters()).dtype)

    def pairwise_kl(self) -> Tensor:
        cross = self._expected() @ self._natural().T - self._log_partition().sum(1)
        return (cross.diagonal()[:, None] - cross).to(next(self.parameters()).dtype)

    def log_det(self) -> Tensor:
        return self.moments()[1].clamp_min(1e-30).log().sum(1)

    # Parameter groups

    def parameter_counts(self) -> dict[str, int]:
        return {name: self.group(name)[0].numel() for name in self.groups}

    def group(self, name: str) -> list[nn.Parameter]:
        return [getattr(self, self.groups[name])]

    @torch.no_grad()
    def project(self) -> None:
        for name, (low, high) in self._bounds().items():
            if self.is_free(name):
                raw = self.group(name)[0]
                raw.copy_(raw.clamp(min=low))
                if high is not None:
                    raw.clamp_(max=high)

    def _at_limit(self, group: str) -> Tensor:
        """Which raw values of a group lie on their bounds, or all but."""
        raw, (low, high) = self.group(group)[0], self._bounds()[group]
        return (raw < low + 1) | (raw > (torch.inf if high is None else high - 1))

    def magnitudes(self, mean: Tensor, scale: Tensor) -> list[Tensor]:
        # Discrete parameters are kept finite, and a probability of zero is no fault.
        return [] if self.discrete else super().magnitudes(mean, scale)

    # EM

    def expect(self, x: Tensor) -> Expectation:
        return self._expect(x, None)

    def expect_incomplete(self, x: Tensor) -> Expectation:
        inside = self.in_support(x)
        log_prob, summarize = self._expect(torch.where(inside, x, self.filler), inside.double())
        possible = (inside | x.isnan()).all(1, keepdim=True)
        return Expectation(torch.where(possible, log_prob, -torch.inf), summarize)

    def natively(self, log_weights: Tensor, has_gaps: bool) -> kernels.Discrete | None:
        k, m = next(self.parameters()).shape
        is_small = k * m <= _MOST_FUSED_SUMS and m <= _MOST_FUSED_LEVELS * self.n_features
        return self._as_discrete(log_weights) if is_small and is_built_in(type(self)) else None

    def sums_from(self, moments: kernels.Moments) -> Sums:
        return {"sufficient": moments.first, "observed": moments.second}

    def impute(self, x: Tensor, responsibilities: Tensor) -> Tensor:
        return torch.where(x.isnan(), responsibilities @ self.moments()[0], x)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        sums = self.recenter(statistics).sums
        self._adopt(*self._averages(sums))

    def expected_log_prob(self, statistics: Statistics) -> Tensor:
        sums = self.recenter(statistics).sums
        linear = (sums["sufficient"] * self._natural()).sum()
        return linear - (sums["observed"] * self._log_partition()).sum()

    @torch.no_grad()
    def initialize(self, x: Tensor, responsibilities: Tensor) -> None:
        incomplete = not x.is_sparse and x.isnan().any()
        expectation = self.expect_incomplete(x) if incomplete else self.expect(x)
        sums = expectation.summarize(responsibilities)
        average, seen = self._averages(sums)
        pooled, any_seen = self._averages({name: sums[name].sum(0, True) for name in sums})
        average = torch.where(self._by_statistic(seen), average, pooled)
        if self.discrete:
            average = self._off_boundary(average, pooled)
        self._adopt(average, any_seen.expand_as(seen))

    def _off_boundary(self, average: Tensor, pooled: Tensor) -> Tensor:
        # A first partition often lacks some value altogether, and EM could never bring it back.
        return torch.where(average > LEAST, average, _START_SHARE * pooled.clamp_max(1))

    def _averages(self, sums: Sums) -> tuple[Tensor, Tensor]:
        """The averages of T `(k, m)`, and which columns `(k, d)` each component has seen."""
        observed = sums["observed"]
        average = sums["sufficient"] / self._by_statistic(observed.clamp_min(_NO_MASS))
        return average, observed > _NO_MASS

    def _adopt(self, average: Tensor, seen: Tensor) -> None:
        for name, value in self._estimate(average).items():
            if self.is_free(name):
                raw = self.group(name)[0]
                changed = seen if seen.shape == raw.shape else self._by_statistic(seen)
                raw.copy_(torch.where(changed, value, raw))
        self.project()

    def _expect(self, x: Tensor, observed: Tensor | None) -> Expectation:
        wide = x.double()
        log_prob, total = self._linear(wide, observed)
        partition, base = self._log_partition(), self._log_base(wide)
        log_prob = log_prob - (partition.sum(1) if observed is None else observed @ partition.T)
        if base is not None:
            log_prob = log_prob + (base if observed is None else base * observed).sum(1, True)

        def summarize(responsibilities: Tensor) -> Sums:
            r = responsibilities.double()
            behind = r.sum(0)[:, None].repeat(1, x.shape[1]) if observed is None else r.T @ observed
            return {"sufficient": total(r), "observed": behind}

        return Expectation(log_prob.to(x.dtype), summarize)

    def _linear(
        self, x: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """T(x) . natural `(n, k)`, and the map from responsibilities to sums of T `(k, m)`."""
        t = self._sufficient(x)
        if observed is not None:
            t = t * self._by_statistic(observed)
        return (self._natural() @ t.T).T, lambda r: r.T @ t

    @property
    def chunk_rows(self) -> int:
        return max(2**17 // (self.n_components + self.n_features), 16)

    # Construction

    def _spread_out(self, width: int | None = None) -> nn.Parameter:
        # Distinct, so that gradients can tell components apart; the global generator is spared.
        shape = (self.n_components, width or self.n_features)
        return nn.Parameter(torch.randn(shape, generator=torch.Generator().manual_seed(0)) / 2)

    @torch.no_grad()
    def with_raw(self, **raw: Tensor) -> Self:
        """Take these raw parameters, by group, with the first one's dtype and device."""
        like = next(iter(raw.values()))
        self.to(like.device, like.dtype)
        for name, value in raw.items():
            self.group(name)[0].copy_(value)
        self.project()
        return self


class PositiveFamily(ExponentialFamily):
    """A family of positive measurements, in any units."""

    support = "positive numbers"

    def in_support(self, x: Tensor) -> Tensor:
        return x > 0

    def sample(self, component: Tensor) -> Tensor:
        drawn = super().sample(component)
        return drawn.clamp_min(torch.finfo(drawn.dtype).tiny)
