"""Densities and posterior moments against SciPy, quadrature and published values."""

import math

import numpy as np
import pytest
import torch
from examples_skew import LOC, SCALE, SKEW, build
from scipy import integrate, stats

from admix.models import Mixture
from admix.models.skew import SkewNormal, SkewT
from admix.models.skew.special import student_cdf
from admix.models.student_t import StudentT

WIDE_SKEW = [[[-3.0, 1.0], [1.0, 1.0]]]


def rows(n, d=2, scale=4.0):
    return scale * torch.randn(n, d, generator=torch.Generator().manual_seed(0)).double()


@torch.no_grad()
def one_row(family, x):
    """The log density and the sums of a one-component family, which are then its expectations."""
    expectation = family.expect(torch.tensor([x], dtype=torch.float64))
    sums = expectation.summarize(torch.ones(1, 1))
    return expectation.log_prob.item(), {name: value[0].numpy() for name, value in sums.items()}


@pytest.mark.parametrize("df", [1.5, 2.0, 7.3, 60.0, 5000.0])
@pytest.mark.parametrize("per_row", [False, True])
def test_student_cdf_matches_scipy(df, per_row):
    t = np.concatenate([-np.logspace(-3, 1.5, 40), [0.0], np.logspace(-3, 1.5, 40)])
    z = t / math.sqrt(df)
    dfs = torch.full((1, len(t) if per_row else 1), df, dtype=torch.float64)
    found = student_cdf(torch.tensor(z)[None], dfs)
    np.testing.assert_allclose(found.log[0], stats.t.logcdf(t, df), atol=1e-10)
    up, down = (stats.t.logcdf(z * math.sqrt(df * f), df * f) for f in (1 + 1e-5, 1 - 1e-5))
    np.testing.assert_allclose(found.by_df[0], (up - down) / (2e-5 * df), atol=1e-8)


def test_t_matches_scipy_on_whole_and_incomplete_rows():
    family, x = build(StudentT, LOC, SCALE, df_values=[2.5, 40.0]), rows(20)
    gappy = x.clone()
    gappy[:, 0] = torch.nan
    for k, df in enumerate([2.5, 40.0]):
        whole = stats.multivariate_t(LOC[k], SCALE[k], df).logpdf(x)
        second = stats.t(df, LOC[k][1], math.sqrt(SCALE[k][1][1])).logpdf(x[:, 1])
        with torch.no_grad():
            np.testing.assert_allclose(family.log_prob(x)[:, k], whole, atol=1e-10)
            np.testing.assert_allclose(family.expect(x).log_prob[:, k], whole, atol=1e-10)
            np.testing.assert_allclose(family.expect_incomplete(gappy).log_prob[:, k], second)


def test_univariate_t_as_a_torch_distribution():
    model = Mixture(build(StudentT, [[0.0], [3.0]], [[[2.0]], [[0.5]]], df=[3, 9]))
    x = rows(10, 1)
    torch.testing.assert_close(model.to_distribution().log_prob(x), model.log_prob(x))


def published_example(**options):
    return build(SkewT, [[1.0, 5.0]], np.eye(2), skew=WIDE_SKEW, q=2, df=4, **options)


@torch.no_grad()
def test_published_density_for_two_skew_directions_is_met_within_the_stated_error():
    x = torch.tensor([[1.0, 2.0]], dtype=torch.float64)
    draws = [published_example(seed=seed) for seed in range(50)]
    actual = torch.cat([family.log_prob(x) for family in draws]) - math.log(3.13443479e-4)
    stated = torch.cat([family.log_prob_error(x) for family in draws])
    assert stated.square().mean().sqrt() < 1e-3
    assert 0.5 < actual.norm() / stated.norm() < 2


def test_the_default_points_meet_the_published_density():
    family = published_example()
    log_prob, _ = one_row(family, [1.0, 2.0])
    error = family.log_prob_error(torch.tensor([[1.0, 2.0]]).double()).item()
    assert abs(log_prob - math.log(3.13443479e-4)) < min(3 * error, 1e-3)
    assert error < 1e-3


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({}, 1e-3)]
    + [({"n_points": 16_384, "seed": seed}, 5e-4) for seed in range(5)]
    + [({"n_points": 65_536, "seed": seed}, 1e-4) for seed in range(5)],
)
def test_published_values_for_two_skew_directions(options, tolerance):
    log_prob, sums = one_row(published_example(**options), [1.0, 2.0])
    assert log_prob == pytest.approx(math.log(3.13443479e-4), abs=tolerance)
    expected = {
        "log_scale": -1.13902731,
        "scaled_mass": 0.38939345,
        "latent_first": [0.12131634, 0.19131205],
        "latent_second": [[0.07153280, 0.07540490], [0.07540490, 0.19229122]],
    }
    for name, value in expected.items():
        np.testing.assert_allclose(sums[name], value, atol=tolerance)


@pytest.mark.parametrize("x", [[1.0, 2.0], [-4.0, 6.5], [9.0, 1.0]])
def test_closed_forms_match_quadrature_over_the_latent_variables(x):
    df, loc, skew = 4.0, np.array([1.0, 5.0]), np.array([-3.0, 1.0])
    family = build(SkewT, loc[None], np.eye(2), skew=skew[None, :, None], df=df)
    # On logarithmic axes the integrand is smooth and dies fast, so the trapezium rule is exact.
    step = 0.05
    w, u = np.exp(np.arange(-14, 4, step))[:, None], np.exp(np.arange(-26, 8, step))
    squares = ((np.array(x) - loc - u[:, None] * skew) ** 2).sum(1) + u**2
    joint = stats.gamma(df / 2, scale=2 / df).pdf(w) * 2 * (w / (2 * np.pi)) ** 1.5
    joint = joint * np.exp(-w * squares / 2) * w * u * step**2
    log_prob, sums = one_row(family, x)
    assert log_prob == pytest.approx(math.log(joint.sum()), abs=1e-8)
    moments = {
        "log_scale": np.log(w),
        "scaled_mass": w,
        "latent_first": w * u,
        "latent_second": w * u**2,
    }
    for name, values in moments.items():
        assert sums[name].item() == pytest.approx((joint * values).sum() / joint.sum(), abs=1e-8)


@torch.no_grad()
def test_diagonal_skew_normal_is_a_product_of_scipys():
    skew, noise, x = np.array([2.0, -0.5, 1.0]), np.array([0.7, 1.5, 0.1]), rows(30, 3)
    family = build(SkewNormal, np.zeros((1, 3)), np.diag(noise**2), skew=skew, skew_type="diag")
    reference = stats.skewnorm(skew / noise, scale=np.hypot(skew, noise)).logpdf(x)
    np.testing.assert_allclose(family.log_prob(x)[:, 0], reference.sum(1), atol=1e-3)
    first = build(SkewNormal, [[0.0]], [[noise[0] ** 2]], skew=skew[0])
    np.testing.assert_allclose(first.log_prob(x[:, :1])[:, 0], reference[:, 0], atol=1e-10)


@torch.no_grad()
@pytest.mark.parametrize("q", [1, 3])
def test_limits_without_skew_or_tails(q):
    x, flat = rows(10, scale=1.0) + torch.tensor(LOC[0]), np.zeros((2, 2, q))
    t = build(SkewT, LOC, SCALE, skew=flat, q=q, df=3.5).log_prob(x)[:, 0]
    np.testing.assert_allclose(t, stats.multivariate_t(LOC[0], SCALE[0], 3.5).logpdf(x), atol=1e-8)
    normal = stats.multivariate_normal(LOC[0], SCALE[0]).logpdf(x)
    skewless = build(SkewNormal, LOC, SCALE, skew=flat, q=q)
    np.testing.assert_allclose(skewless.log_prob(x)[:, 0], normal, atol=1e-8)
    light = build(StudentT, LOC, SCALE, df=1e7)
    np.testing.assert_allclose(light.log_prob(x)[:, 0], normal, atol=1e-5)
    nearly, limit = build(SkewT, LOC, SCALE, q=q, df=1e7), build(SkewNormal, LOC, SCALE, q=q)
    np.testing.assert_allclose(
        nearly.log_prob(x)[:, 0], limit.log_prob(x)[:, 0], atol=1e-5 if q == 1 else 2e-3
    )


@torch.no_grad()
@pytest.mark.parametrize(
    ("family", "options", "tolerance"),
    [
        (StudentT, {"df": 3}, 1e-8),
        (SkewNormal, {"skew": [[[-3.0], [1.0]]]}, 1e-8),
        (SkewT, {"skew": [[[-3.0], [1.0]]], "df": 5}, 1e-5),
        (SkewNormal, {"skew": WIDE_SKEW, "q": 2, "n_points": 64}, 1e-3),
        (SkewT, {"skew": WIDE_SKEW, "q": 2, "n_points": 64, "df": 5}, 1e-3),
    ],
)
def test_densities_integrate_to_one(family, options, tolerance):
    components = build(family, [[0.0, 0.0]], SCALE[0], **options)
    step = 0.05 if "q" not in options else 0.125
    axis = torch.arange(-7, 7, step, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    density = components.log_prob(2 * grid.sinh())[:, 0].exp() * (2 * grid.cosh()).prod(1)
    assert density.sum().item() * step**2 == pytest.approx(1, abs=tolerance)


@torch.no_grad()
@pytest.mark.parametrize(("q", "tolerance"), [(1, 1e-7), (2, 3e-3)])
@pytest.mark.parametrize("family", [SkewNormal, SkewT])
def test_a_missing_cell_is_integrated_out(family, q, tolerance):
    components = build(family, [[0.0, 1.0]], SCALE[0], skew=np.array(WIDE_SKEW)[..., :q], q=q)
    axis = torch.linspace(-6, 6, 241, dtype=torch.float64)
    line = torch.stack([torch.full_like(axis, -1.5), axis.sinh()], 1)
    density = components.log_prob(line)[:, 0].exp() * axis.cosh()
    x = torch.tensor([[-1.5, torch.nan], [torch.nan, torch.nan]], dtype=torch.float64)
    found = components.expect_incomplete(x).log_prob[:, 0]
    assert found[0] == pytest.approx(math.log(integrate.trapezoid(density, axis)), abs=tolerance)
    assert found[1] == pytest.approx(0, abs=1e-10)
    mean = float((density * line[:, 1]).sum() / density.sum())
    assert Mixture(components).impute(x)[0, 1] == pytest.approx(mean, abs=10 * tolerance)


@torch.no_grad()
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("family", [SkewNormal, SkewT])
def test_far_outliers_score_finitely(family, q, dtype):
    skew = np.array(WIDE_SKEW)[..., :q]
    components = build(family, [[0.0, 0.0]], 1e-4 * np.eye(2), skew=skew, q=q).to(dtype)
    directions = rows(16, scale=1.0).to(dtype)
    near, far = (components.expect(directions * size) for size in (1e3, 1e12))
    assert far.log_prob.isfinite().all()
    assert (far.log_prob < near.log_prob).all()
    assert all(value.isfinite().all() for value in far.summarize(torch.ones(16, 1)).values())


@pytest.mark.parametrize("family", [StudentT, SkewNormal, SkewT])
@pytest.mark.parametrize("skew", [SKEW, np.zeros((2, 2, 1))])
def test_gradients_match_finite_differences(family, skew):
    model = Mixture(build(family, LOC, SCALE, skew=None if family is StudentT else skew))
    names = [name for name, _ in model.named_parameters()]

    def log_prob(x, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (x,))

    inputs = [rows(4).requires_grad_(), *model.parameters()]
    assert torch.autograd.gradcheck(log_prob, inputs, fast_mode=True)


@pytest.mark.parametrize("family", [SkewNormal, SkewT])
def test_estimated_gradients_match_the_closed_form(family):
    """With a zero column, q = 2 is the model with q = 1."""
    padded = np.pad(SKEW, [(0, 0), (0, 0), (1, 0)])
    gradients = []
    for options in ({"skew": SKEW}, {"skew": padded, "q": 2, "n_points": 2**14}):
        model, x = Mixture(build(family, LOC, SCALE, **options)), rows(8).requires_grad_()
        model.log_prob(x).sum().backward()
        named = {name: parameter.grad for name, parameter in model.named_parameters()}
        gradients.append(
            {**named, "x": x.grad, "components.skew": named["components.skew"][..., -1]}
        )
    torch.testing.assert_close(*gradients, atol=5e-3, rtol=1e-3)


@torch.no_grad()
@pytest.mark.parametrize("options", [{"df": 3.0}, {}])
def test_samples_follow_the_density(options):
    family = build(
        SkewT if options else SkewNormal, [[1.0]], [[0.5]], skew=[2, -0.7], q=2, **options
    )
    family.n_points.fill_(64)
    axis = torch.linspace(-6, 6, 1201, dtype=torch.float64)
    density = family.log_prob(axis.sinh()[:, None])[:, 0].exp() * axis.cosh()
    cdf = integrate.cumulative_trapezoid(density, axis, initial=0)
    drawn = Mixture(family).sample(20_000, seed=0)[0][:, 0]
    assert stats.kstest(drawn, lambda x: np.interp(x, axis.sinh(), cdf)).pvalue > 0.01
