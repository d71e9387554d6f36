"""The examples in the top-level models/ and losses/ folders."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import admix
from admix.cli import main
from admix.losses import NLL
from admix.models.registry import temporary_names

ROOT = Path(__file__).parents[1]
with temporary_names():
    Weibull = runpy.run_path(str(ROOT / "models/weibull.py"))["Weibull"]
    VonMisesFisher = runpy.run_path(str(ROOT / "models/von_mises_fisher.py"))["VonMisesFisher"]
Entropy = runpy.run_path(str(ROOT / "losses/entropy.py"))["Entropy"]
Repulsion = runpy.run_path(str(ROOT / "losses/repulsion.py"))["Repulsion"]


def test_weibull_matches_scipy():
    family = Weibull(2, 1).double()
    family.log_scale.data = torch.tensor([[2.0], [30.0]]).double().log()
    family.log_shape.data = torch.tensor([[0.5], [4.0]]).double().log()
    reference = stats.weibull_min([0.5, 4], scale=[2, 30])
    x = np.array([[0.1], [3.0], [40.0]])
    np.testing.assert_allclose(family.log_prob(torch.tensor(x)).detach(), reference.logpdf(x))
    drawn, component = admix.Mixture(family).sample(1000, seed=0)
    assert stats.kstest(drawn[component == 1, 0], stats.weibull_min(4, scale=30).cdf).pvalue > 0.01


def test_weibull_mixture_is_recovered_in_large_units_and_reloaded(tmp_path):
    rng = np.random.default_rng(0)
    x = np.concatenate([1e6 * rng.weibull(1.5, 300), 1e7 * rng.weibull(5, 300)])[:, None]
    fitted = admix.MixtureModel(2, family=Weibull, random_state=0).fit(x)
    family = fitted.model_.components
    found = sorted(torch.cat([family.log_scale, family.log_shape], 1).exp().tolist())
    np.testing.assert_allclose(found, [[1e6, 1.5], [1e7, 5]], rtol=0.15)
    fitted.save(tmp_path / "model.safetensors")
    assert admix.load(tmp_path / "model.safetensors", family=Weibull).score(x) == fitted.score(x)
    with pytest.raises(admix.InputError, match="positive numbers"):
        admix.MixtureModel(2, family=Weibull).fit(x - 1e6)


@pytest.mark.parametrize(
    "d, concentration", [(2, 0.01), (2, 30), (3, 5), (3, 1e5), (50, 10), (768, 2000)]
)
def test_von_mises_fisher_matches_scipy(d, concentration):
    family = VonMisesFisher(1, d).double()
    family.log_concentration.data[0] = np.log(concentration)
    reference = stats.vonmises_fisher(np.ones(d) / d**0.5, concentration)
    x = reference.rvs(5, random_state=0)
    ours = family.log_prob(torch.tensor(3 * x)).detach()[:, 0]
    np.testing.assert_allclose(ours, reference.logpdf(x), atol=1e-3)


def test_von_mises_fisher_mixture_is_recovered():
    parts = [
        stats.vonmises_fisher(np.eye(5)[i], 20 * 4**i).rvs(200, random_state=i) for i in (0, 1)
    ]
    fitted = admix.MixtureModel(2, family=VonMisesFisher, random_state=0).fit(np.vstack(parts))
    assert adjusted_rand_score(np.arange(400) // 200, fitted.predict(np.vstack(parts))) > 0.98
    found = sorted(fitted.model_.components.log_concentration.exp().tolist())
    np.testing.assert_allclose(found, [20, 80], rtol=0.15)
    assert fitted.model_.n_parameters == 11


def overlapping(gap=1.0):
    model = admix.Mixture.gaussian([0.5, 0.5], [[0.0], [gap]], [[[1.0]], [[1.0]]])
    return model, model.sample(200, seed=0)[0]


def test_loss_values():
    model, x = overlapping()
    weight = torch.linspace(0, 2, 200).double()
    expected = stats.entropy(model.responsibilities(x).detach(), axis=1) @ weight.numpy()
    assert Entropy()(model, x, weight).item() == pytest.approx(expected)
    assert Repulsion()(model, x).item() == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize("term, factor, gap", [(Entropy(), 0.5, 3.0), (Repulsion(), 50, 1.0)])
def test_fitting_with_a_loss_lowers_it(term, factor, gap):
    model, x = overlapping(gap)
    plain, penalised = (
        admix.MixtureModel(2, init=model, loss=loss, solver="lbfgs", tol=1e-3).fit(x).model_
        for loss in (NLL(), NLL() + factor * term)
    )
    assert term(penalised, x) < 0.8 * term(plain, x)
    assert penalised.weights.min() > 0.05


def test_command_line_loads_the_examples(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.weibull(2, 100), 20 * rng.weibull(5, 100)])
    np.savetxt(tmp_path / "lifetimes.csv", x, header="hours", comments="")
    plugins = ["--model", ROOT / "models/weibull.py", "--loss", "nll"]
    plugins += ["--loss", f"{ROOT / 'losses/entropy.py'}:0.5", "--max-iter", 5]
    assert (
        main(list(map(str, ["fit", tmp_path / "lifetimes.csv", "-k", 2, "--json", *plugins]))) == 0
    )
    assert json.loads(capsys.readouterr().out)["weights"] == pytest.approx([0.5, 0.5], abs=0.05)
