"""Statistics, M-steps, starts and options."""

import math

import numpy as np
import pytest
import torch
from examples_skew import EXAMPLES, LOC, SCALE, build
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import admix
from admix.data.problem import Problem
from admix.data.source import Rows, Source
from admix.errors import InputError
from admix.models import Mixture
from admix.models.covariance import STRUCTURES
from admix.models.skew import SkewNormal, SkewT
from admix.models.student_t import StudentT
from admix.passes.statistics import collect
from admix.solvers.em import EM
from admix.solvers.settings import Settings

X, LABELS = EXAMPLES["skew-t"]().sample(120, seed=0)
CASES = {
    "t": (StudentT, {}),
    "t, shared df": (StudentT, {"df": "shared"}),
    "skew-normal": (SkewNormal, {}),
    "skew-t": (SkewT, {}),
    "skew-t, diag": (SkewT, {"covariance_type": "diag", "df": 4}),
    "skew-t, q=3": (SkewT, {"q": 3, "n_points": 64, "max_error": 1}),
    "diagonal skew": (SkewT, {"skew_type": "diag", "n_points": 64, "max_error": 1}),
}


@torch.no_grad()
def started(family, options, x=X, labels=LABELS):
    k = int(labels.max()) + 1
    problem = Problem(Source.of(Rows(x)), k)
    components = family.for_data(k, problem.profile, **options)
    components.initialize(x, torch.eye(k).double()[labels])
    return Mixture(components), problem


def gradients(value, model):
    free = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.cat([gradient.flatten() for gradient in torch.autograd.grad(value, free)])


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_statistics_give_the_likelihoods_gradient(case, missing):
    x = X.clone()
    if missing:
        x[::3, 0] = x[::4, 1] = torch.nan
    model, problem = started(*CASES[case], x)
    from_statistics = gradients(model.expected_log_prob(collect(model, problem)), model)
    torch.testing.assert_close(from_statistics, gradients(model.log_prob(x).sum(), model))


@pytest.mark.parametrize("frozen", [None, "loc", "covariance", "skew"])
@pytest.mark.parametrize("case", CASES)
def test_the_m_step_maximises_over_the_free_parameters(case, frozen):
    model, problem = started(*CASES[case])
    family = model.components
    if frozen in family.parameter_counts():
        model.freeze(frozen)
    kept = [(p, p.clone()) for p in model.parameters() if not p.requires_grad]
    statistics = collect(model, problem)
    # A diagonal skew and Σ are found in turn; all else is exact in one step.
    for _ in range(60 if case == "diagonal skew" else 1):
        model.update(statistics)
    assert gradients(model.expected_log_prob(statistics), model).abs().max() < 1e-5
    assert all(torch.equal(now, before) for now, before in kept)


@pytest.mark.parametrize("case", ["t", "skew-t", "skew-t, diag"])
def test_recentred_statistics_give_the_same_update(case):
    (direct, problem), (moved, _) = started(*CASES[case]), started(*CASES[case])
    statistics = collect(direct, problem)
    moved.components.loc.data += torch.tensor([3.0, -2.0])
    direct.update(statistics)
    moved.update(moved.components.recenter(statistics))
    torch.testing.assert_close(moved.state_dict(), direct.state_dict())


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("family", [StudentT, SkewT])
def test_em_climbs_with_every_structure(family, structure):
    model, problem = started(family, {"covariance_type": structure})
    history = EM().solve(model, problem, Settings(tol=0, max_iter=4)).history
    assert len(history) == 4
    assert np.diff(history).min() > 0


@pytest.mark.parametrize("case", CASES)
def test_a_component_without_rows_stays_finite(case):
    model, problem = started(*CASES[case])
    model.logits.data[1] = -1e4
    model.update(collect(model, problem))
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    with torch.no_grad():
        model.components.initialize(X, torch.eye(2).double()[LABELS * 0])
    assert model.log_prob(X).isfinite().all()


@pytest.mark.parametrize(
    ("family", "reference"), [(StudentT, stats.t(3, 2, 5)), (SkewNormal, stats.skewnorm(-4, 2, 5))]
)
def test_one_column_fits_reach_scipys_maximum(family, reference):
    values = reference.rvs(400, random_state=0)
    x = torch.tensor(values)[:, None]
    model, problem = started(family, {}, x, torch.zeros(400).long())
    EM().solve(model, problem, Settings())
    best = reference.dist.logpdf(values, *reference.dist.fit(values)).sum()
    assert model.log_prob(x).sum().item() == pytest.approx(best, abs=2e-3)


def test_two_skew_directions_are_recovered():
    skew = torch.tensor([[[-3.0, 1.0], [1.0, 3.0]]], dtype=torch.float64)
    truth = Mixture(build(SkewT, LOC[:1], SCALE[0], skew=skew, q=2, df=6, n_points=128))
    x, labels = truth.sample(1000, seed=0)
    model, problem = started(SkewT, {"q": 2, "n_points": 32, "max_error": 1}, x, labels)
    EM().solve(model, problem, Settings(max_iter=45))
    found = model.components.skew.detach()
    assert min((order - skew).abs().max() for order in (found, found.flip(2))) < 0.6
    for mixture in (model, truth):
        mixture.components.n_points.fill_(1024)  # with 32, the total's error exceeds the margin
    assert model.log_prob(x).sum() > truth.log_prob(x).sum() - 1


@pytest.mark.parametrize("x", [X, torch.cat([X, -X])])
def test_starting_columns_are_distinct_even_for_symmetric_rows(x):
    model, _ = started(SkewT, {"q": 5}, x, torch.zeros(len(x)).long())
    columns = model.components.skew[0].T
    assert torch.pdist(columns).min() > 0.05
    assert columns.norm(dim=1).min() > 0.05


def test_estimated_df_stays_in_range():
    uniform = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]
    wild = torch.tensor(stats.t(0.4).ppf(np.linspace(0.01, 0.99, 50)))[:, None]
    for x, start, bound in [(uniform, 199.9, 200.0), (wild, 2.0, 1.0)]:
        model, problem = started(StudentT, {}, x, torch.zeros(50).long())
        model.components.df.set(start)
        EM().solve(model, problem, Settings(tol=0, max_iter=30))
        assert model.components.df().item() == pytest.approx(bound)


@pytest.mark.parametrize(
    ("family", "options", "count"),
    [
        (SkewT, {}, 27),
        (SkewT, {"q": 2, "df": "shared"}, 32),
        (SkewT, {"skew_type": "diag", "df": [3, 4.5]}, 25),
        (SkewNormal, {"covariance_type": "tied"}, 19),
        (StudentT, {}, 21),
        (StudentT, {"df": 4}, 19),
    ],
)
def test_parameter_counts(family, options, count):
    components = family(2, 3, **options)
    assert Mixture(components).n_parameters == count
    assert Mixture(family(2, 3, **components.options())).n_parameters == count


@pytest.mark.parametrize(
    ("name", "value"),
    [("df", value) for value in (0, -1, math.nan, math.inf, "all", None, True, [3, 4, 5])]
    + [("q", 0), ("q", 1.5), ("q", "2"), ("n_points", 3), ("max_error", 0), ("seed", -1)]
    + [("skew_type", "lower")],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(InputError, match=name):
        SkewT(2, 3, **{name: value})


def test_contradictory_options_are_refused():
    with pytest.raises(InputError, match="diagonal skew matrix has q = 3"):
        SkewT(2, 3, q=2, skew_type="diag")
    with pytest.raises(InputError, match="fixed"):
        StudentT(2, 3, df=4).df.set(5)


@pytest.mark.parametrize("family", ["t", "skew-t"])
def test_gross_outliers_do_not_take_a_component(family):
    x = X.numpy().copy()
    x[0], x[1] = 1e8, [-3e4, 10]
    found = admix.MixtureModel(2, family=family, random_state=0).fit_predict(x)
    assert adjusted_rand_score(LABELS[2:], found[2:]) > 0.95
