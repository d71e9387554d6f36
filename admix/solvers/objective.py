"""A loss's value and gradient over chunked or distributed data."""

import torch
from torch import Tensor

from admix.data.problem import Problem
from admix.data.source import Rows, Source
from admix.losses import ROT, Loss
from admix.models.assignment import Assignment
from admix.models.mixture import Mixture
from admix.passes.chunks import chunks_for, expect
from admix.passes.gradients import backpropagate
from admix.passes.statistics import assign, collect
from admix.solvers.loop import Progress
from admix.solvers.settings import Settings, is_transport


class Objective:
    """`settings.loss` per unit of row weight.

    Likelihood and transport terms come from the data pass where the family allows: at the current
    parameters, EM's Q function has their gradient. Other data terms use autograd, chunk by chunk.
    """

    def __init__(self, model: Mixture, problem: Problem, settings: Settings) -> None:
        self.model, self.problem, self.settings = model, problem, settings
        self.terms = settings.loss.terms()
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        self.names = _distinct_names([term.name for _, term in self.terms])
        transport = [i for i, (_, term) in enumerate(self.terms) if is_transport(term)]
        self.scheduled = transport[:1]
        self.summed = (
            transport if model.components.has_expected_log_prob and not model.is_gated else []
        )
        self.shares_terms = any(type(term).evaluate is not Loss.evaluate for _, term in self.terms)
        self.by_row = [
            i for i, (_, term) in enumerate(self.terms) if term.uses_rows and i not in self.summed
        ]

    @torch.enable_grad()
    def evaluate(self, iteration: int, batch: Source | None = None) -> Progress:
        """Leave the gradient in the parameters' `grad`. A batch stands for all the data."""
        model, total = self.model, self.problem.profile.total_weight
        for parameter in self.parameters:
            parameter.grad = None
        values = self._by_row(iteration, batch or self.problem.source)
        surrogate = model.logits.new_zeros((), dtype=torch.float64)
        no_rows = model.logits.new_empty(0, model.n_features)
        shared: dict[str, Tensor] = {}
        for index in self.summed:
            statistics = collect(model, self.problem, self._assignment(index, iteration), batch)
            weight = statistics.total.clamp_min(1e-300)
            values[index] = -float(statistics.objective / weight) * total
            shared = model.components.fused_terms(statistics, penalties=self.shares_terms)
            expected = model.expected_log_prob(statistics, shared.get("expected_log_prob"))
            surrogate = surrogate - self.terms[index][0] * expected / weight
        for index, (factor, term) in enumerate(self.terms):
            if not term.uses_rows:
                penalty = term.evaluate(model, no_rows, None, shared)
                values[index] = float(penalty.detach())
                surrogate = surrogate + factor * penalty / total
        if surrogate.requires_grad:
            surrogate.backward()
        loss = sum(factor * values[index] for index, (factor, _) in enumerate(self.terms))
        terms = {name: values[index] for index, name in enumerate(self.names)}
        return Progress(-loss / total, terms, not self.settings.is_annealing(iteration))

    def _by_row(self, iteration: int, source: Source) -> dict[int, float]:
        if not self.by_row:
            return {}

        def values_and_weight(rows: Rows) -> Tensor:
            values = [self._value(index, iteration, rows).double() for index in self.by_row]
            return torch.stack([*values, rows.weights().sum()])

        factors = [self.terms[index][0] for index in self.by_row]
        *sums, weight = backpropagate(
            chunks_for(self.model.components, source, self.problem.profile.has_missing),
            values_and_weight,
            self.model.logits.new_tensor([*factors, 0], dtype=torch.float64),
            self.parameters,
            source.peers,
        ).tolist()
        weight = max(weight, 1e-300)
        for parameter in self.parameters:
            assert parameter.grad is not None
            parameter.grad = parameter.grad / weight
        total = self.problem.profile.total_weight
        return {
            index: value / weight * total for index, value in zip(self.by_row, sums, strict=True)
        }

    def _value(self, index: int, iteration: int, rows: Rows) -> Tensor:
        term: Loss = self.terms[index][1]
        if not is_transport(term):
            return term(self.model.given(rows), rows.x, rows.weight)
        log_prob = expect(self.model.components, rows.x, self.problem.profile.has_missing).log_prob
        return -assign(self.model, log_prob, rows, self._assignment(index, iteration))[0].sum()

    def _assignment(self, index: int, iteration: int) -> Assignment:
        term = self.terms[index][1]
        assert isinstance(term, ROT)
        return self.settings.assignment(iteration) if index in self.scheduled else term.assignment


def _distinct_names(names: list[str]) -> list[str]:
    return [
        f"{name}-{names[:index].count(name) + 1}" if name in names[:index] else name
        for index, name in enumerate(names)
    ]
