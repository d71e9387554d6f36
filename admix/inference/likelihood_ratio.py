"""The parametric bootstrap test of K components against K - 1 (McLachlan, 1987)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from admix.data.inputs import Input
from admix.errors import AdmixWarning, FitError, InputError
from admix.fitting import FitSpec, Fitted, Workspace, arguments, fit_many
from admix.fitting.candidates import Candidate
from admix.fitting.spec import GIVEN_VALUES
from admix.fitting.training import Refitter
from admix.inference.simulation import Simulator
from admix.inference.validity import check_comparable
from admix.kernels import with_own_settings
from admix.models.family import Family


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """`statistic` is twice the gain in log-likelihood from `n_components` - 1 to `n_components`.

    `p_value` is the share of statistics that large among itself and the `null_statistics`.
    """

    n_components: int
    statistic: float
    p_value: float
    null_statistics: np.ndarray = field(repr=False)


def searching(spec: FitSpec, counts: Sequence[int], seed: int) -> list[FitSpec]:
    """Silent fits with these numbers of components, which start from the data alone.

    `seed` serves where the spec has none.
    """
    fresh = spec.replace(
        **dict.fromkeys([*GIVEN_VALUES, "init", "previous", "checkpoint"]),
        random_state=seed if spec.random_state is None else spec.random_state,
        callbacks=(),
        verbose=0,
        resume=False,
    )
    if isinstance(spec.family, Family):
        fresh = fresh.replace(family=spec.kind, family_params=spec.options)
    return [Candidate(fresh.family, None, k).spec(fresh) for k in counts]


def fits_of(data: Input, specs: Sequence[FitSpec]) -> tuple[Workspace, list[Fitted]]:
    space = Workspace(data, max(specs, key=lambda spec: spec.k))
    found = fit_many(space, specs)
    for failure in (own for own in found if isinstance(own, FitError)):
        raise failure
    return space, [own for own in found if isinstance(own, Fitted)]


@with_own_settings
def likelihood_ratio_test(
    data: Input, spec: FitSpec, n_bootstrap: int = 99, random_state: Any = None
) -> LikelihoodRatioTest:
    if spec.k < 2:
        raise InputError("The test compares K components with K - 1. Give n_components from 2 up.")
    n_draws = arguments.whole_number("n_bootstrap", n_bootstrap, 1)
    seed = data.source.peers.first(arguments.seed_from(random_state))
    specs = searching(spec, [spec.k - 1, spec.k], seed)
    space, fits = fits_of(data, specs)
    return bootstrap_between(space, specs, fits, n_draws, seed)


def bootstrap_between(
    space: Workspace,
    specs: Sequence[FitSpec],
    fits: Sequence[Fitted],
    n_draws: int,
    seed: int,
) -> LikelihoodRatioTest:
    """Of two fits. Every simulated data set goes through the same two specs as the real one."""
    check_comparable(fits[0], space.problem.source, specs[0])
    simulator, found = Simulator(fits[0].model, space.problem), []
    refitters = [Refitter(space, spec) for spec in specs]
    failure: Exception | None = None
    for own in np.random.default_rng(seed).integers(2**62, size=n_draws).tolist():
        drawn = space.with_rows(simulator.draw(own))
        try:
            found.append(_statistic(*(refit(drawn) for refit in refitters)))
        except (FitError, InputError) as error:
            failure = error
    if len(found) < n_draws / 2:
        raise FitError(f"Most of the simulated data sets could not be fitted. {failure}")
    if failure is not None:
        message = (
            f"{n_draws - len(found)} of {n_draws} simulated data sets were left out. {failure}"
        )
        warnings.warn(message, AdmixWarning, stacklevel=5)
    statistic, null = (
        _statistic(*(fit.record.log_likelihood or 0.0 for fit in fits)),
        np.array(found),
    )
    p_value = (1 + int((null >= statistic).sum())) / (1 + len(null))
    return LikelihoodRatioTest(specs[1].k, statistic, p_value, null)


def _statistic(fewer: float, more: float) -> float:
    return max(2 * (more - fewer), 0.0)  # the larger model holds the smaller
