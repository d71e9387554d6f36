"""Giving a model the gate that its covariates and its spec ask for."""

import copy

import torch
from torch import Tensor, nn

from admix.data.design import check_independent
from admix.data.problem import Problem
from admix.data.profile import profile
from admix.data.source import Source
from admix.errors import InputError
from admix.fitting.spec import FitSpec
from admix.models.gates import Gate, LogitGate, NetworkGate
from admix.models.mixture import Mixture
from admix.passes.statistics import scatter_about
from admix.solvers.gate_step import fit_network_gate


def attach_gate(model: Mixture, spec: FitSpec, source: Source) -> None:
    """A model that has a gate keeps it, unless the spec names another."""
    if source.covariates is None:
        if spec.gate is not None or model.is_gated:
            raise InputError("A gate needs covariates. Give them, as in fit(X, covariates=Z).")
        return
    if model.components.is_variational:
        raise InputError("Variational Bayes takes no covariates. Fit the gaussian family.")
    width = source.covariates.shape[1]
    if is_new := not isinstance(model.mixing, Gate) or "gate" in spec.changed:
        model.mixing = new_gate(spec.gate, len(model.logits), width).to(model.logits)
        if "weights" in model.frozen:
            model.freeze("weights")
    gate = model.mixing
    assert isinstance(gate, Gate)
    if gate.n_covariates != width:
        raise InputError(
            f"The starting model's gate has {gate.n_covariates} terms, and the covariates {width}. "
            "Make them agree."
        )
    if isinstance(gate, LogitGate):
        terms = Source(
            [source.covariates], weight=source.weight, peers=source.peers, device=source.device
        )
        gate.terms.take_units(gate.slopes, *units_of(terms, source.term_names))
        if is_new:
            gate.start(model.logits)
    elif spec.solver == "minibatch" or (spec.solver == "auto" and spec.batch_size is not None):
        raise InputError("Mini-batch EM cannot fit a module as the gate. Use solver='adam'.")


def new_gate(given: nn.Module | str | None, k: int, width: int) -> Gate:
    if isinstance(given, nn.Module):
        return NetworkGate(k, width, copy.deepcopy(given))
    if given not in (None, "logit"):
        raise InputError(f"gate is {given!r}. Give None for a multinomial logit, or an nn.Module.")
    return LogitGate(k, width)


def start_gate(model: Mixture, problem: Problem) -> None:
    """From components and overall shares that were found without the covariates."""
    if isinstance(model.mixing, LogitGate):
        model.mixing.start(model.logits)
    fit_network_gate(model, problem, teacher=model.ungated())


def units_of(terms: Source, names: list[str]) -> tuple[Tensor, Tensor, Tensor]:
    """Independent covariates' means, standard deviations and farthest distances from the mean."""
    facts = profile(terms)
    scatter = scatter_about(terms, facts.mean, diagonal=False) * ~facts.is_constant
    check_independent(scatter.cpu().numpy(), names)
    farthest = torch.maximum(facts.maximum - facts.mean, facts.mean - facts.minimum)
    return facts.mean, facts.scale, farthest
