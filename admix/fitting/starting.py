"""From a spec to a model with starting parameters."""

import copy
import inspect
from typing import Any

import numpy as np
import torch

from admix.data.problem import Problem
from admix.data.profile import Profile
from admix.errors import InputError
from admix.fitting.spec import FitSpec
from admix.fitting.workspace import Workspace
from admix.models import Family, Gaussian, Mixture
from admix.models.mixture import gaussian_part
from admix.passes.chunks import check_support
from admix.solvers.settings import Settings
from admix.solvers.solver import Solver
from admix.solvers.starts import methods
from admix.solvers.starts.rare_groups import seek_rare_groups
from admix.solvers.starts.seeding import follow_first_process


def blank_model(spec: FitSpec, problem: Problem) -> Mixture:
    """The model to fit, checked against the data; started already if one was given."""
    source, k = problem.source, spec.k
    if (n := sum(source.peers.gather(source.n_rows))) < k:
        remedy = "Give more rows or fewer components; one variable's values go in one column."
        raise InputError(
            f"The data has {n} row{'s' * (n != 1)} (n_samples={n}), too few for n_components="
            f"{k}. {remedy if n else 'Check that the input holds more than a header.'}"
        )
    profile, noise = _profile_for(spec, problem), None
    if spec.noise:
        noise = -float((profile.maximum - profile.minimum)[~profile.is_constant].log().sum())
    if (given := spec.given_model) is not None:
        model = _copied(given, "starting model", k, problem)
        model.components.prepare(profile)
        if spec.noise and not model.has_noise:
            model = Mixture(model.components, model.weights.detach(), noise_log_density=noise)
            model.freeze(*given.frozen)
    else:
        model = Mixture(_family(spec, problem, profile), noise_log_density=noise)
    if source.known is not None and ((source.known < -1) | (source.known >= k)).any():
        raise InputError(
            f"The known labels name {int(source.known.max()) + 1} classes, from "
            f"{int(source.known.min())}. With {k} components, give 0 to {k - 1}, or -1 for unknown."
        )
    check_support(model.components, source)
    return model.freeze(*([spec.freeze] if isinstance(spec.freeze, str) else spec.freeze))


def start(
    model: Mixture,
    spec: FitSpec,
    space: Workspace,
    solver: Solver,
    settings: Settings,
    attempt: int,
) -> None:
    """Give a blank model its first parameters. Each `attempt` draws its own random numbers."""
    problem = space.problem
    if spec.given_model is None:
        # Set before the start too, since that leaves frozen groups alone and builds on them.
        _set_given(model, spec)
        if spec.init is not None:
            methods.start_from_labels(model, problem, settings, spec.init)
        elif spec.means_init is not None:
            if spec.weights_init is None or spec.precisions_init is None:
                methods.start_around(model, problem, _gaussian(model).loc.detach().clone())
        elif solver.starts_itself(model, problem):
            pass
        elif spec.init_params == "auto" and model.n_components > 1:
            methods.check_distinct_rows(problem, model.n_components)
            portfolio = space.portfolio(spec.kind, attempt)
            begin = portfolio.start if spec.thorough else portfolio.quick_start
            begin(model, settings, () if attempt else spec.hints)
            if spec.thorough:
                seek_rare_groups(model, problem, settings)
        else:
            methods.start_by_name(model, problem, settings, spec.init_params, attempt)
        _set_given(model, spec)
    follow_first_process(model, problem)


def _profile_for(spec: FitSpec, problem: Problem) -> Profile:
    # Looking for cells takes a sample, which a fit from a given start may otherwise never need.
    is_settled = spec.options.get("reg_covar") is not None or "cells" in spec.options
    return problem.profile if is_settled else problem.with_cells


def _family(spec: FitSpec, problem: Problem, profile: Profile) -> Family:
    if isinstance(spec.family, Family):
        family: Family = _copied(spec.family, "family", spec.k, problem)
        family.prepare(profile)
        return family
    kind = spec.kind
    options = kind.with_column_positions(spec.options, problem.source.columns)
    try:
        return kind.for_data(spec.k, profile, **options)
    except TypeError as error:
        if "argument" not in str(error):
            raise
        names = list(inspect.signature(kind).parameters)[2:]
        raise InputError(
            f"family_params {options} do not suit {kind.__name__} ({error}). "
            f"It takes {', '.join(names) or 'none'}."
        ) from None


def _copied(given: Mixture | Family, called: str, k: int, problem: Problem) -> Any:
    source = problem.source
    if (given.n_components, given.n_features) != (k, source.n_features):
        raise InputError(
            f"The {called} has {given.n_components} components of {given.n_features} columns, but "
            f"the fit needs {k} of {source.n_features}. Make them agree."
        )
    return copy.deepcopy(given).to(source.device, source.dtype)


@torch.no_grad()
def _set_given(model: Mixture, spec: FitSpec) -> None:
    if spec.weights_init is not None:
        model.set_weights(np.array(spec.weights_init, dtype=float))
    if spec.means_init is not None:
        means, loc = torch.from_numpy(np.array(spec.means_init, dtype=float)), _gaussian(model).loc
        if means.shape != loc.shape or not means.isfinite().all():
            raise InputError(
                f"means_init has shape {tuple(means.shape)}. Give finite values of shape "
                f"{tuple(loc.shape)}."
            )
        loc.copy_(means)
    if spec.precisions_init is not None:
        family = _gaussian(model)
        family.set_covariance(inverted(spec.precisions_init, family.covariance.diagonal))


def inverted(precisions: Any, diagonal: bool) -> np.ndarray:
    """Covariances from precisions in scikit-learn's shapes."""
    values = np.asarray(precisions, dtype=float)
    try:
        with np.errstate(divide="ignore"):
            return 1 / values if diagonal and values.ndim < 3 else np.linalg.inv(values)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The precisions, of shape {values.shape}, must be square and positive definite."
        ) from None


def _gaussian(model: Mixture) -> Gaussian:
    return gaussian_part(model, "A start from given values", allow_noise=True)
