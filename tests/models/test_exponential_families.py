import numpy as np
import pytest
import scipy.sparse
import torch
from examples_exponential import EXAMPLES
from scipy import special, stats

from admix.data.problem import Problem
from admix.data.profile import profile
from admix.data.source import Source
from admix.errors import InputError
from admix.models import exponential_families as families
from admix.models.mixture import Mixture
from admix.models.registry import family_class
from admix.passes.chunks import check_support
from admix.passes.statistics import collect


def array(tensor):
    return tensor.detach().numpy()


# Each column's distribution, broadcast to (k, d).
SCIPY = {
    "poisson": lambda f: stats.poisson(array(f.rate)),
    "exponential": lambda f: stats.expon(scale=1 / array(f.rate)),
    "gamma": lambda f: stats.gamma(array(f.concentration), scale=1 / array(f.rate)),
    "bernoulli": lambda f: stats.bernoulli(array(f.probs)),
    "binomial": lambda f: stats.binom(np.array(f.trials), array(f.probs)),
    "rayleigh": lambda f: stats.rayleigh(scale=array(f.scale)),
    "log-normal": lambda f: stats.lognorm(array(f.scale), scale=np.exp(array(f.loc))),
}
PER_COLUMN = [*SCIPY, "categorical"]
NAMES = [*PER_COLUMN, "multinomial"]


def cell_log_prob(name, family, x):
    """(n, k, d)."""
    if name == "categorical":
        tables = zip(family.probs, x.long().T, strict=True)
        return np.stack([np.log(array(table)[:, codes].T) for table, codes in tables], 2)
    reference = SCIPY[name](family)
    return getattr(reference, "logpmf" if family.discrete else "logpdf")(array(x)[:, None])


def fitted(name, x, dtype=torch.float64, **options):
    """One component, by one M-step."""
    problem = Problem(Source([torch.as_tensor(x, dtype=dtype)]))
    model = Mixture(family_class(name).for_data(1, problem.profile, **options))
    with torch.no_grad():
        model.components.initialize(problem.source.blocks[0], torch.ones(len(x), 1, dtype=dtype))
    model.update(collect(model, problem))
    return model.components.requires_grad_(False)


@pytest.mark.parametrize("name", NAMES)
def test_densities_match_scipy_and_torch(name):
    model = EXAMPLES[name]()
    family, x = model.components, model.sample(200, seed=0)[0]
    if name == "multinomial":
        x[::2, 0] += 3
        by_component = [stats.multinomial(array(x.sum(1)), p) for p in array(family.probs)]
        expected = np.column_stack([each.logpmf(array(x)) for each in by_component])
    else:
        expected = cell_log_prob(name, family, x).sum(2)
    np.testing.assert_allclose(array(family.log_prob(x)), expected, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(array(family.to_distribution().log_prob(x[:, None])), expected)


@pytest.mark.parametrize("name", PER_COLUMN)
def test_missing_cells_drop_out_of_the_density(name):
    model = EXAMPLES[name]()
    x = model.sample(60, seed=0)[0]
    gaps = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.4
    expected = (cell_log_prob(name, model.components, x) * ~array(gaps)[:, None]).sum(2)
    found = model.components.expect_incomplete(x.masked_fill(gaps, torch.nan)).log_prob
    np.testing.assert_allclose(array(found), expected, atol=1e-9)


@pytest.mark.parametrize("name", [*NAMES, "product"])
def test_samples_have_the_stated_moments_and_divergences(name):
    family, n = EXAMPLES[name]().components.requires_grad_(False), 20_000
    torch.manual_seed(0)
    x = family.sample(torch.ones(n, dtype=torch.int64))
    mean, variance = (moment[1] for moment in family.moments())
    assert family.in_support(x).all()
    assert ((x.mean(0) - mean).abs() < 4.5 * (variance / n).sqrt()).all()
    torch.testing.assert_close(x.var(0), variance, rtol=0.1, atol=0)
    ratio = family.log_prob(x).diff(dim=1)[:, 0]
    assert abs(ratio.mean() - family.pairwise_kl()[1, 0]) < 4.5 * ratio.std() / n**0.5


@pytest.mark.parametrize("shape", [0.02, 0.7, 12.0, 3e5])
def test_gamma_estimates_match_scipy(shape):
    x = np.random.default_rng(0).gamma(shape, 3.0, (500, 1))
    expected, _, scale = stats.gamma.fit(x[:, 0], floc=0)
    family = fitted("gamma", x)
    assert float(family.concentration) == pytest.approx(expected, rel=1e-6)
    assert float(family.rate) == pytest.approx(1 / scale, rel=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_the_m_step_is_stationary_in_whatever_is_free(name):
    for frozen in [None, *EXAMPLES[name]().components.groups]:
        model = EXAMPLES[name]().freeze(*[frozen] * bool(frozen))
        x = model.sample(150, seed=1)[0]
        if name != "multinomial":
            x[::3, 0] = torch.nan
        family = model.components
        before = {group: family.group(group)[0].clone() for group in family.groups}
        statistics = collect(model, Problem(Source([x])))
        model.update(statistics)
        model.expected_log_prob(statistics).backward()
        for group, old in before.items():
            (parameter,) = family.group(group)
            assert torch.equal(parameter, old) == (group == frozen)
            assert group == frozen or parameter.grad.abs().max() < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("name", "row", "other", "options"),
    [
        ("poisson", [0, 0], [3, 0], {}),
        ("exponential", [0, 2], [1e-3, 2], {}),
        ("gamma", [5, 1], [6, 1], {}),
        ("bernoulli", [0, 1], [1, 0], {}),
        ("binomial", [0, 7], [7, 0], {"trials": 7}),
        ("categorical", [0, 2], [1, 0], {"levels": 3}),
        ("multinomial", [0, 4], [2, 2], {}),
        ("multinomial", [0, 0], [2, 2], {}),
        ("rayleigh", [1e-3, 1], [1, 1], {}),
        ("log-normal", [1, 5], [2, 5], {}),
    ],
)
def test_equal_rows_leave_finite_parameters_and_densities(name, row, other, options, dtype):
    family = fitted(name, [row] * 8, dtype, **options)
    log_prob = family.log_prob(torch.tensor([row, other], dtype=dtype))
    assert all(parameter.isfinite().all() for parameter in family.parameters())
    assert log_prob.isfinite().all() and log_prob.dtype == dtype
    assert log_prob[0] > log_prob[1]


@pytest.mark.parametrize("name", NAMES)
def test_a_component_without_rows_keeps_its_parameters(name):
    model = EXAMPLES[name]()
    x = model.sample(50, seed=0)[0]
    before = model.components.log_prob(x)[:, 1]
    model.update(collect(model, Problem(Source([x], known=np.zeros(50)))))
    torch.testing.assert_close(model.components.log_prob(x)[:, 1], before)


@pytest.mark.parametrize("name", ["poisson", "bernoulli", "categorical", "multinomial"])
def test_a_start_does_not_rule_out_values_that_its_partition_lacks(name):
    x = torch.tensor([[0.0, 1.0]] * 5 + [[1.0, 0.0]] * 5)
    family = family_class(name).for_data(2, profile(Source([x])))
    family.initialize(x, x)
    log_prob = family.log_prob(x[:1])[0]
    assert -10 < log_prob[0] < log_prob[1] - 2


def test_large_values_keep_their_precision():
    counts = torch.tensor([[4e6], [4.002e6]])
    poisson = families.Poisson.from_parameters(counts[:1])
    expected = stats.poisson(float(poisson.log_rate.detach().double().exp())).logpmf(
        counts.double()
    )
    np.testing.assert_allclose(array(poisson.log_prob(counts)), expected, atol=1e-5)
    times = 1.7e9 + np.tile([-100.0, 0.0, 100.0], 100)[:, None]
    assert float(fitted("log-normal", times).scale) == pytest.approx(np.log(times).std(), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("poisson", -1),
        ("poisson", 0.5),
        ("exponential", -0.1),
        ("gamma", 0),
        ("bernoulli", 2),
        ("binomial", 21),
        ("categorical", 2),
        ("multinomial", -1),
        ("rayleigh", 0),
        ("log-normal", -3),
        ("product", 1.5),
    ],
)
def test_a_value_outside_the_support_is_named_and_has_no_density(name, value):
    model = EXAMPLES[name]()
    x = model.sample(5, seed=0)[0]
    x[3, 1] = value
    with pytest.raises(InputError, match="row 3, column 1"):
        check_support(model.components, Source([x]))
    assert model.log_prob(x).isneginf().tolist() == [False, False, False, True, False]


@pytest.mark.parametrize("name", [*NAMES, "product"])
def test_divergences_are_bregman(name):
    model = EXAMPLES[name]()
    x = model.sample(80, seed=0)[0]
    model.components.prepare(profile(Source([x])))
    features = model.components.start_features(x)
    mean = features.mean(0, keepdim=True)
    between, to_mean = (model.components.divergence(features, c) for c in (features, mean))
    assert between.diagonal().abs().max() < 1e-6 < 0.1 < between.mean()
    # Only Bregman divergences split like this about the mean.
    parts = to_mean.mean() + model.components.divergence(mean, features)[0]
    torch.testing.assert_close(between.mean(0), parts)


def test_mostly_zero_counts_match_scipy():
    probs = np.random.default_rng(0).dirichlet(np.ones(90), 2)
    family = families.Multinomial.from_parameters(probs, trials=5)
    x = Mixture(family).sample(20, seed=0)[0]
    expected = stats.multinomial(5, probs[0]).logpmf(array(x))
    np.testing.assert_allclose(array(family.expect(x).log_prob[:, 0]), expected)
    shifted = array(x) / 5 + 1 / 20
    expected = 5 * special.kl_div(shifted[:, None], shifted).sum(2)
    np.testing.assert_allclose(family.divergence(x / 5, x / 5), expected, atol=1e-10)


def test_sizes_come_from_the_data():
    facts = profile(Source([np.array([[0, 4.0], [2, np.nan], [1, 2]])]))
    assert families.Categorical.for_data(2, facts).options() == {"levels": [3, 5]}
    assert families.Binomial.for_data(2, facts).options() == {"trials": [2, 4]}
    assert families.Binomial.for_data(2, facts, trials=9).options() == {"trials": [9, 9]}
    assert families.Multinomial.for_data(2, facts).options() == {"trials": 4}
    assert Mixture(families.Categorical.for_data(2, facts)).n_parameters == 1 + 2 * (2 + 4)
    assert Mixture(families.Multinomial(3, 5)).n_parameters == 2 + 3 * 4


def test_imputation_gives_means_and_likeliest_levels():
    shares, x = torch.tensor([[0.25, 0.75]]).double(), torch.tensor([[torch.nan]]).double()
    poisson = families.Poisson.from_parameters([2, 10])
    categorical = families.Categorical.from_parameters([[[0.9, 0.1, 0], [0.2, 0.1, 0.7]]])
    assert poisson.impute(x, shares).item() == pytest.approx(8)
    assert categorical.impute(x, shares).item() == 2


def test_sparse_counts_give_the_dense_statistics_without_being_densified(monkeypatch):
    model = EXAMPLES["multinomial"]()
    x = model.sample(40, seed=0)[0].sub(4).clamp_min(0)
    x[5] = 0
    dense = collect(model, Problem(Source([x])))
    problem = Problem(Source([scipy.sparse.csr_matrix(x.numpy())]))
    assert not problem.profile.has_missing
    monkeypatch.delattr(scipy.sparse._compressed._cs_matrix, "toarray")
    monkeypatch.setattr(torch.Tensor, "to_dense", None)
    sparse = collect(model, problem)
    torch.testing.assert_close((sparse.objective, sparse.sums), (dense.objective, dense.sums))
    gradients = [
        torch.autograd.grad(model(rows).sum(), model.components.logits)
        for rows in (x, x.to_sparse())
    ]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: families.Poisson.from_parameters([-1.0]), "zero or more"),
        (lambda: families.Gamma.from_parameters([1.0, 2.0], [1.0]), "shape"),
        (lambda: families.Bernoulli.from_parameters([[1.5]]), "from 0 to 1"),
        (lambda: families.Multinomial.from_parameters([[0.5, 0.1]]), "sum to 1"),
        (lambda: families.Binomial(2, 3, trials=[1, 2]), "trials"),
        (lambda: families.Binomial(2, 3, trials=2.5), "trials"),
        (lambda: families.Categorical(2, 1, levels=0), "levels"),
        (lambda: families.Categorical(2, 1, levels=10**10), "too many"),
    ],
)
def test_bad_parameters_and_options_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
