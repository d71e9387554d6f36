"""Variational Bayes: EM's pass and M-step, with the evidence lower bound as the objective."""

import torch

from admix.models.statistics import Statistics
from admix.passes.statistics import collect
from admix.solvers.em_step import EMStep
from admix.solvers.loop import Progress


class VariationalStep(EMStep):
    """The bound is scikit-learn's: without its constant, and at the updated posterior.

    There it is the memberships' entropy plus the posterior's log normaliser, so the update is part
    of `expectation`. Components that attract no rows are meant to stay empty.
    """

    @torch.no_grad()
    def expectation(self, iteration: int) -> tuple[Progress, Statistics]:
        model = self.model
        statistics = collect(model, self.problem)
        entropy = statistics.objective - model.expected_log_prob(statistics)
        model.update(statistics)
        bound = float(entropy + model.components.log_normalizer() + model.mixing.log_normalizer())
        return Progress(bound / float(statistics.total), {"negative-elbo": -bound}), statistics

    def maximization(self, iteration: int, statistics: Statistics) -> bool:
        return True
