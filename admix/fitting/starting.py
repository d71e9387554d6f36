"""From a spec to a model with starting parameters."""

import copy
import inspect
from typing import Any

import numpy as np
import torch

from admix.data.problem import Problem
from admix.data.profile import Profile
from admix.data.source import Source
from admix.errors import InputError
from admix.fitting.gating import attach_gate, start_gate
from admix.fitting.spec import GIVEN_VALUES, FitSpec
from admix.fitting.workspace import Workspace
from admix.losses import NLL
from admix.models import Family, Gaussian, Mixture
from admix.models.mixture import gaussian_part
from admix.passes.chunks import check_support
from admix.passes.statistics import scatter_about
from admix.solvers.settings import Settings
from admix.solvers.solver import Solver
from admix.solvers.starts import methods
from admix.solvers.starts.climb import replay
from admix.solvers.starts.rare_groups import seek_rare_groups
from admix.solvers.starts.seeding import follow_first_process, initialize


def blank_model(spec: FitSpec, problem: Problem) -> Mixture:
    """The model to fit, checked against the data; started already if one was given."""
    source, k = problem.source, spec.k
    if (n := sum(source.peers.gather(source.n_rows))) < k:
        remedy = "Give more rows or fewer components; one variable's values go in one column."
        raise InputError(
            f"The data has {n} row{'s' * (n != 1)} (n_samples={n}), too few for n_components="
            f"{k}. Expected n_samples >= n_components. "
            f"{remedy if n else 'Check that the input holds more than a header.'}"
        )
    profile, noise = problem.profile, None
    if spec.noise:
        noise = -float((profile.maximum - profile.minimum)[~profile.is_constant].log().sum())
    if (given := spec.given_model) is not None:
        given = _copied(given, "starting model", k, problem)
        if spec.continued is not None and "freeze" in spec.changed:
            given.freeze(*given.frozen, frozen=False)
        model = _continued(given.ungated(), spec, problem, noise)
        if given.is_gated and given.has_noise == model.has_noise:
            model.mixing = given.mixing
    else:
        model = _prepared(Mixture(_family(spec, problem), noise_log_density=noise), spec, problem)
    check_known(source, k)
    check_support(model.components, source)
    model.components.check_rows(source)
    attach_gate(model, spec, source)
    return model.freeze(*([spec.freeze] if isinstance(spec.freeze, str) else spec.freeze))


def check_known(source: Source, k: int) -> None:
    if source.known is not None and ((source.known < -1) | (source.known >= k)).any():
        raise InputError(
            f"The known labels name {int(source.known.max()) + 1} classes, from "
            f"{int(source.known.min())}. With {k} components, give 0 to {k - 1}, or -1 for unknown."
        )


def start(
    model: Mixture,
    spec: FitSpec,
    space: Workspace,
    solver: Solver,
    settings: Settings,
    attempt: int,
) -> None:
    """Give a blank model its first parameters. Each `attempt` draws its own random numbers."""
    problem, whole, model = space.problem, model, model.ungated()
    if spec.continued is not None:
        _set_given(model, spec.replace(**dict.fromkeys(set(GIVEN_VALUES) - set(spec.changed))))
    elif spec.given_model is None:
        # Set before the start too, since that leaves frozen groups alone and builds on them.
        _set_given(model, spec)
        if spec.init is not None:
            methods.start_from_labels(model, problem, settings, spec.init)
        elif spec.means_init is not None:
            if spec.weights_init is None or spec.precisions_init is None:
                methods.start_around(model, problem, _gaussian(model).loc.detach().clone())
        elif solver.starts_itself(model, problem):
            pass
        elif spec.init_params == "auto" and model.components.is_variational:
            # The portfolio seeks a use for every component, which leaves none to be emptied.
            methods.start_by_name(model, problem, settings, "kmeans", attempt)
        elif spec.init_params == "auto" and model.n_components > 1:
            methods.check_distinct_rows(problem, model.n_components)
            portfolio = space.portfolio(spec.kind, attempt)
            begin = portfolio.start if spec.thorough else portfolio.quick_start
            begin(model, settings, () if attempt else spec.hints)
            if spec.thorough:
                replay(portfolio.climb(model), model, settings)
                seek_rare_groups(model, problem, settings)
        else:
            methods.start_by_name(model, problem, settings, spec.init_params, attempt)
        _set_given(model, spec)
        start_gate(whole, problem)
    follow_first_process(whole, problem)


def _continued(model: Mixture, spec: FitSpec, problem: Problem, noise: float | None) -> Mixture:
    """A given model, made to agree with the arguments that have changed since its fit."""
    changed = set(spec.changed if spec.continued is not None else ())
    frozen = model.frozen
    if (spec.noise and not model.has_noise) or (not spec.noise and "noise" in changed):
        weights = model.logits.detach()[: model.n_components].softmax(0)
        model = Mixture(model.components, weights, noise_log_density=noise).freeze(*frozen)
    if not (options := changed - FitSpec.__dataclass_fields__.keys() | changed & {"family"}):
        return _prepared(model, spec, problem)
    other = Mixture(_family(spec, problem), noise_log_density=noise)
    if options <= set(other.components.fitting_options):
        other.load_state_dict(model.state_dict())
        return _prepared(other, spec, problem).freeze(*frozen)
    # The parameters would mean something else, so only the memberships carry over.
    with torch.no_grad():
        shares = model.responsibilities(problem.sample.x)[:, : model.n_components]
    check_support(other.components, problem.source)
    initialize(_prepared(other, spec, problem), problem.sample, shares)
    return other


def _prepared(model: Mixture, spec: FitSpec, problem: Problem) -> Mixture:
    """With the floors and priors that this data sets."""
    family, profile = model.components, _profile_for(spec, problem)
    if spec.given_model is not None:
        family.prepare(profile)
    if family.is_variational:
        _check_variational(spec)
        diagonal = _gaussian(model).covariance.diagonal
        scatter = scatter_about(problem.source, profile.mean, diagonal=diagonal)
        family.take_priors_from(profile, scatter)
    return model


def _check_variational(spec: FitSpec) -> None:
    settings = spec.settings()
    asked = {
        f"solver={spec.solver!r}": spec.solver not in ("auto", "em"),
        "a loss": [type(term) for _, term in settings.loss.terms()] != [NLL],
        "a temperature": set(settings.temperatures) != {1} or spec.regularizer != "entropy",
        "batch_size": spec.batch_size is not None,
        "noise": spec.noise,
        "freeze": bool(spec.freeze),
        "weights_init": spec.weights_init is not None,
    }
    if refused := [name for name, is_asked in asked.items() if is_asked]:
        raise InputError(
            f"Variational Bayes does not take {' or '.join(refused)}. Leave that out, or fit the "
            "gaussian family."
        )


def _profile_for(spec: FitSpec, problem: Problem) -> Profile:
    # Looking for cells takes a sample, which a fit from a given start may otherwise never need.
    is_settled = spec.options.get("reg_covar") is not None or "cells" in spec.options
    return problem.profile if is_settled else problem.with_cells


def _family(spec: FitSpec, problem: Problem) -> Family:
    profile = _profile_for(spec, problem)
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
                f"means_init has shape {tuple(means.shape)}. The parameter 'means' should have the "
                f"shape of {tuple(loc.shape)}, with finite values."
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
