"""A fitted model applied to rows, chunk by chunk."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from admix import kernels
from admix.data.profile import has_missing
from admix.data.sampling import on_device
from admix.data.source import Rows, Source, concatenate
from admix.errors import InputError
from admix.kernels import with_own_settings
from admix.models.assignment import POSTERIOR, Assignment
from admix.models.mixture import Mixture
from admix.models.regression import Regression
from admix.passes.chunks import check_support, chunks_for, expect, split_irregular
from admix.passes.statistics import fused_components, is_widened


class Criteria(NamedTuple):
    """For the three criteria, lower is better."""

    log_likelihood: float
    total_weight: float
    aic: float
    bic: float
    icl: float

    @classmethod
    def of(cls, log_likelihood: float, certainty: float, total: float, count: int) -> "Criteria":
        """ICL is mclust's: BIC less twice `certainty`, the labels' log posterior."""
        deviance = -2 * log_likelihood
        bic = deviance + count * math.log(total) if total else math.nan
        return cls(log_likelihood, total, deviance + 2 * count, bic, bic - 2 * certainty)


_PerRow = Callable[["Scorer", Rows, bool], Tensor]
_MIXED_CELLS, _SCORED_ROWS = 2**20, 2**17


def _gaps_apart(method: _PerRow) -> Callable[["Scorer", Rows | Tensor, bool], Tensor]:
    """Keep complete rows on the fused pass, and give `method` the others in small pieces."""

    @functools.wraps(method)
    @torch.no_grad()
    def apply(scorer: "Scorer", given: Rows | Tensor, missing: bool) -> Tensor:
        x, *_, covariates = (Rows(given) if isinstance(given, Tensor) else given)[:]
        if scorer.model.is_gated and covariates is None:
            raise InputError("This model's weights depend on covariates. Give those with the rows.")
        if not (missing and scorer.is_fused) or scorer.takes_gaps:
            return method(scorer, Rows(x, covariates=covariates), missing)
        split = split_irregular(Rows(x))
        gappy = Source([x if split is None else x.index_select(0, split[1])])
        pieces = chunks_for(scorer.model.components, gappy, missing=True)
        results = [method(scorer, rows, True) for rows in pieces]
        if split is None:
            return torch.cat(results)
        complete = method(scorer, Rows(x.index_select(0, split[0])), False)
        merged = complete.new_empty(len(x), *complete.shape[1:])
        return merged.index_copy_(0, torch.cat(split), torch.cat([complete, *results]))

    return apply


class Scorer:
    """Works in float64 if either the model or the rows do. `checked` rows lie in the support."""

    @with_own_settings
    def __init__(
        self,
        model: Mixture,
        source: Source,
        assignment: Assignment = POSTERIOR,
        backend: str = "auto",
        *,
        checked: bool = False,
    ) -> None:
        if source.dtype == torch.float64 != model.logits.dtype:
            model = copy.deepcopy(model).double()
        self.model, self.assignment, self.backend = model, assignment, backend
        self.source = source.replace(dtype=model.logits.dtype, device=model.logits.device)
        self.is_native = kernels.choose_backend(backend, self.source.device) == "native"
        fused = self._fused(assignment, False)
        self.is_fused = fused is not None
        is_copied = fused is not None and is_widened(self.source, fused)
        self._most_rows = max(_MIXED_CELLS // model.n_features, 16) if is_copied else None
        self._shows_gaps = (
            isinstance(fused, kernels.Components) and not is_copied and self.is_native
        )
        if not checked:
            check_support(model.components, self.source)

    @cached_property
    def takes_gaps(self) -> bool:
        return self._fused(self.assignment, True) is not None

    def chunks(self, max_rows: int | None = None) -> Iterator[tuple[Rows, bool]]:
        """Chunks of a size that suits the model, and whether each has missing cells."""
        family, first_row = self.model.components, 0
        max_rows = min(filter(None, [max_rows, self._most_rows]), default=None)
        for rows in self.source.chunks(max_rows, sparse=family.accepts_sparse):
            missing = has_missing(self.source, rows, first_row)
            first_row += len(rows.x)
            if missing and self.is_fused:
                size = max(_MIXED_CELLS // max(family.n_components, family.n_features), 16)
                yield from ((part, True) for part in Source.of(rows).chunks(size))
            elif not (rows.x.is_sparse or self.is_fused):
                yield from (
                    (part, missing) for part in chunks_for(family, Source.of(rows), missing)
                )
            else:
                yield rows._replace(x=rows.x.to_dense() if missing else rows.x), missing

    @with_own_settings
    def each_row(self, method: _PerRow) -> np.ndarray:
        """`log_density`, `memberships`, `labels` or `imputed`, for all of this process's rows."""
        return kernels.in_shrinking_chunks(self.source.device, lambda: self._each_row(method))

    def _each_row(self, method: _PerRow) -> np.ndarray:
        n = self.source.n_rows
        if n == 0:
            raise InputError("X has 0 rows. Give at least one.")
        result, start = None, 0
        for rows, missing in self.chunks():
            part = method(self, rows, missing).cpu()
            if len(part) == n:
                return part.numpy()
            if result is None:
                result = part.new_empty(n, *part.shape[1:])
            result[start : start + len(part)] = part
            start += len(part)
        assert result is not None
        return result.numpy()

    @with_own_settings
    def log_densities(self) -> np.ndarray:
        if self.source.n_rows and self.is_fused and self._shows_gaps:
            rows = next(self.source.chunks())
            # A gap or an infinite value shows in the result, which saves scanning for them.
            if len(rows.x) == self.source.n_rows:
                found = self.log_density(rows, False)
                if found.sum().isfinite():
                    return found.cpu().numpy()
        return self.each_row(Scorer.log_density)

    def least_likely(self, count: int) -> tuple[Rows, Tensor]:
        """All processes' rows of the lowest log density, worst first, and those densities."""

        def lowest(parts: list[tuple[Rows, Tensor]]) -> tuple[Rows, Tensor]:
            density = torch.cat([part[1] for part in parts])
            found = density.topk(min(count, len(density)), largest=False)
            return concatenate([part[0] for part in parts]).select(found.indices), found.values

        nothing = self.source.take(np.arange(0))
        kept = nothing._replace(weight=nothing.weights()), nothing.x.new_zeros(0)
        for rows, missing in self.chunks(_SCORED_ROWS):
            density = self.log_density(rows, missing)
            is_worse = ~(density >= (kept[1][-1] if len(kept[1]) == count else torch.inf))
            index = (is_worse if rows.weight is None else is_worse & (rows.weight > 0)).nonzero()[
                :, 0
            ]
            index = index[density[index].topk(min(count, len(index)), largest=False).indices]
            rows = rows.select(index)
            kept = lowest(
                [kept, (rows._replace(x=rows.x.to_dense(), weight=rows.weights()), density[index])]
            )
        device, gathered = (
            self.source.device,
            self.source.peers.gather((on_device(kept[0], "cpu"), kept[1].cpu())),
        )
        return lowest([(on_device(rows, device), own.to(device)) for rows, own in gathered])

    @with_own_settings
    def mean_log_density(self) -> float:
        total = weight = 0.0
        for rows, missing in self.chunks():
            total += float(self.log_density(rows, missing).double() @ rows.weights())
            weight += float(rows.weights().sum())
        if weight == 0:
            raise InputError(
                "There are no rows with a positive weight to score. Give at least one."
            )
        return total / weight

    @_gaps_apart
    def log_density(self, rows: Rows, missing: bool) -> Tensor:
        if (fused := self._fused(POSTERIOR, missing)) is not None:
            return kernels.log_density(rows.x, fused, backend=self.backend)
        return self._joint(rows, missing).logsumexp(1)

    @_gaps_apart
    def memberships(self, rows: Rows, missing: bool) -> Tensor:
        if (fused := self._fused(self.assignment, missing)) is not None:
            temperature = self.assignment.temperature
            return kernels.responsibilities(
                rows.x, fused, temperature=temperature, backend=self.backend
            )
        return self.assignment(self._joint(rows, missing))[1]

    @_gaps_apart
    def labels(self, rows: Rows, missing: bool) -> Tensor:
        """The likeliest component; -1 for noise."""
        if (fused := self._fused(POSTERIOR, missing)) is not None:
            return kernels.labels(rows.x, fused, backend=self.backend)
        labels = self._joint(rows, missing).argmax(1)
        return labels.masked_fill_(labels == self.model.n_components, -1)

    @_gaps_apart
    def imputed(self, rows: Rows, missing: bool) -> Tensor:
        if not missing:
            return rows.x.to_dense().clone()
        pieces = chunks_for(self.model.components, Source.of(rows), missing=True)
        return torch.cat([self.model.given(own).impute(own.x) for own in pieces])

    @torch.no_grad()
    def expected_response(self, rows: Rows, missing: bool) -> Tensor:
        """Of a mixture of regressions, from the predictors and covariates alone."""
        family = self.model.components
        assert isinstance(family, Regression)
        weights = self.model.given(rows).log_weights[..., : family.n_components].softmax(-1)
        return (family.means(rows.x) * weights).sum(1)

    @with_own_settings
    @torch.no_grad()
    def criteria(self) -> Criteria:
        """Over all processes' rows."""
        posterior = copy.copy(self)
        posterior.assignment = POSTERIOR
        totals = torch.zeros(3, dtype=torch.float64, device=self.source.device)
        for rows, missing in self.chunks(max(2**21 // self.model.n_components, 1)):
            density = self.log_density(rows, missing).double()
            certainty = posterior.memberships(rows, missing).amax(1).log().double()
            totals += torch.stack([density, certainty, torch.ones_like(density)]) @ rows.weights()
        log_likelihood, certainty_sum, total = self.source.peers.sum(totals).tolist()
        return Criteria.of(log_likelihood, certainty_sum, total, self.model.n_parameters)

    @torch.no_grad()
    def log_likelihood_error(self) -> float:
        """The standard error of the summed log-likelihood; 0 where the density is exact."""
        family = self.model.components
        if family.log_prob_error(self.model.logits.new_zeros(1, family.n_features)) is None:
            return 0.0
        variance = torch.zeros(1, dtype=torch.float64, device=self.source.device)
        for rows, missing in self.chunks():
            shares = self._joint(rows._replace(known=None), missing).softmax(1)[
                :, : family.n_components
            ]
            error = family.log_prob_error(rows.x)
            assert error is not None
            variance += ((shares * error).sum(1) * rows.weights()).square().sum()
        return math.sqrt(self.source.peers.sum(variance))

    @torch.no_grad()
    def _fused(self, assignment: Assignment, missing: bool) -> kernels.Fused | None:
        return fused_components(self.model, assignment, missing, self.is_native)

    def _joint(self, rows: Rows, missing: bool) -> Tensor:
        return self.model.given(rows).joint(expect(self.model.components, rows.x, missing).log_prob)
