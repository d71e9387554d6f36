"""Every backend against SciPy, on ordinary and on hard inputs."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from kernel_cases import (
    PASSES,
    STRUCTURES,
    assert_moments_close,
    problem,
    reference_assignment,
    reference_moments,
    select,
)
from torch.testing import assert_close

from admix import kernels
from admix.kernels import Components

DTYPES = [torch.float64, torch.float32]


@pytest.fixture(params=PASSES)
def backend(request, monkeypatch):
    return select(request.param, monkeypatch)


def standard(loc, structure):
    """Equally weighted components with unit covariance."""
    loc = torch.as_tensor(loc, dtype=torch.float64)
    k, d = loc.shape
    scale = {
        "full": torch.eye(d).repeat(k, 1, 1),
        "tied": torch.eye(d)[None],
        "diag": torch.ones(k, d),
    }[structure]
    log_weights = torch.full((k,), -np.log(k), dtype=torch.float64)
    return Components(log_weights, loc, scale.double(), structure == "diag")


@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_moments_and_scores_match_scipy(backend, structure, student):
    for n, d, k in [(301, 3, 4), (301, 11, 5)]:
        x, weight, c = problem(n, d, k, structure, student)
        for temperature, w in [(1.0, None), (0.3, weight), (2.5, None), (0.0, weight)]:
            got = kernels.accumulate(x, w, c, temperature=temperature, backend=backend)
            assert_moments_close(got, reference_moments(x, w, c, temperature), 1e-12)
            assert c.diagonal or torch.equal(got.second, got.second.mT)
            r = kernels.responsibilities(x, c, temperature=temperature, backend=backend)
            np.testing.assert_allclose(r, reference_assignment(x, c, temperature)[1], rtol=1e-10)
        score, r = reference_assignment(x, c, 1.0)
        np.testing.assert_allclose(kernels.log_density(x, c, backend=backend), score, rtol=1e-13)
        np.testing.assert_array_equal(kernels.labels(x, c, backend=backend), r.argmax(1))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_each_run_of_a_batch_equals_that_run_alone(backend, structure):
    x, weight, c = problem(200, 9, 3, structure, student=True, runs=(4,))
    batch = kernels.accumulate(x, weight, c, backend=backend)
    for run in range(4):
        scale = c.scale if structure == "unit" else c.scale[run]
        alone = Components(c.log_weights[run], c.loc[run], scale, c.diagonal, c.df[run])
        got = kernels.Moments(*[field[run] for field in batch])
        assert_moments_close(got, reference_moments(x, weight, alone), 1e-12)


def test_no_rows_give_zero_sums(backend):
    x, weight, c = problem(0, 3, 2, runs=(2,))
    moments = kernels.accumulate(x, weight, c, backend=backend)
    assert moments.second.shape == (2, 2, 3, 3)
    assert not any(field.any() for field in moments)
    assert kernels.responsibilities(x, problem(0, 3, 2)[2], backend=backend).shape == (0, 2)


@pytest.mark.parametrize("structure", ["full", "tied", "diag"])
@pytest.mark.parametrize("d", [2, 11])
@pytest.mark.parametrize(
    ("dtype", "centres", "tolerance"),
    [
        (torch.float64, [1.7e9, 1.7e9 + 1, 1.7e9 + 3], 1e-11),
        (torch.float64, [0, 1e6, 1e6 + 2], 1e-11),
        (torch.float32, [20000, 20001, 20003], 2e-5),
        (torch.float32, [0, 1e6, 1e6 + 2], 2e-5),
    ],
)
def test_nothing_cancels_far_from_the_origin(backend, structure, d, dtype, centres, tolerance):
    c = standard(np.repeat(np.array(centres)[:, None], d, 1), structure)
    c = replace(c, scale=c.scale * 0.9)
    noise = torch.randn(3000, d, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x = (c.loc.repeat(1000, 1) + noise).to(dtype)
    got = kernels.accumulate(x, None, c, backend=backend)
    assert_moments_close(got, reference_moments(x, None, c), tolerance)
    score = kernels.log_density(x, c, backend=backend)
    np.testing.assert_allclose(score, reference_assignment(x, c, 1.0)[0], rtol=tolerance)


@pytest.mark.parametrize("structure", ["full", "diag"])
def test_float32_sums_are_about_the_float64_loc(backend, structure):
    x = torch.tensor([[19999.0, 20001], [20000, 20000], [20001, 20003]]).repeat(100, 1)
    c = standard([[20000.0007, 20000.2004]], structure)
    got, expected = kernels.accumulate(x, None, c, backend=backend), reference_moments(x, None, c)
    assert_close(got.first, expected.first, rtol=2e-6, atol=0)
    assert_close(got.second, expected.second, rtol=2e-6, atol=0)


@pytest.mark.parametrize("dtype", DTYPES)
def test_far_outliers_score_finitely(backend, dtype):
    c, x = standard([[0.0], [4.0]], "full"), torch.tensor([[100.0], [-1e15]], dtype=dtype)
    score = kernels.log_density(x, c, backend=backend)
    assert score.tolist() == pytest.approx([-4609.612086, -5e29], rel=1e-6)
    assert_close(kernels.responsibilities(x, c, backend=backend).sum(1), x.new_ones(2))
    assert all(field.isfinite().all() for field in kernels.accumulate(x, None, c, backend=backend))


@pytest.mark.parametrize("temperature", [0.0, 1.0])
@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize("structure", ["full", "tied", "diag"])
def test_non_finite_input_shows_in_the_objective(backend, structure, student, temperature):
    for d in (2, 12):
        x, _, c = problem(600, d, 3, structure, student)
        for bad in (torch.nan, torch.inf):
            spoilt = x.clone()
            spoilt[17, 1] = bad
            moments = kernels.accumulate(spoilt, None, c, temperature=temperature, backend=backend)
            assert not moments.objective.isfinite()
        c.loc[1, 0] = torch.nan
        moments = kernels.accumulate(x, None, c, temperature=temperature, backend=backend)
        assert not moments.objective.isfinite()


@pytest.mark.parametrize("temperature", [0.0, 1.0])
@pytest.mark.parametrize("student", [False, True])
def test_a_component_of_weight_zero_gets_nothing(backend, student, temperature):
    x, _, c = problem(600, 3, 3, student=student)
    c.log_weights[0] = -torch.inf
    got = kernels.accumulate(x, None, c, temperature=temperature, backend=backend)
    assert got.mass[0] == 0
    assert_moments_close(got, reference_moments(x, None, c, temperature), 1e-12)


@pytest.mark.parametrize("d", [1, 12])
def test_ties_go_to_the_lowest_index(backend, d):
    c = standard(torch.tensor([[9.0], [-1], [1], [1]]).expand(4, d), "diag")
    x = torch.tensor([[0.0], [1], [5]], dtype=torch.float64).repeat(200, d)
    assert kernels.labels(x, c, backend=backend)[:3].tolist() == [1, 2, 0]
    mass = kernels.accumulate(x, None, c, temperature=0, backend=backend).mass
    assert mass.tolist() == [200, 200, 200, 0]


def test_k_means_sees_tiny_distances(backend):
    x, _, c = problem(600, 5, 4, "unit")
    tiny = standard(c.loc * 1e-9, "diag")
    got = kernels.labels((x * 1e-9).float(), tiny, backend=backend)
    assert torch.equal(got, torch.cdist(x, c.loc).argmin(1))


def test_a_tiny_temperature_is_a_hard_assignment(backend):
    x, _, c = problem(600, 3, 4)
    got = kernels.accumulate(x.float(), None, c, temperature=1e-60, backend=backend)
    assert_moments_close(got, reference_moments(x, None, c, 0.0), 1e-5)


def test_float32_student_t_with_a_huge_df_is_gaussian(backend):
    x, _, c = problem(100, 3, 2)
    got = kernels.log_density(x.float(), replace(c, df=torch.full((2,), 1e8)), backend=backend)
    np.testing.assert_allclose(got, reference_assignment(x, c, 1.0)[0], rtol=1e-5)


def test_any_strides_and_read_only_maps_work(backend, tmp_path):
    x, weight, c = problem(700, 11, 3)
    np.save(tmp_path / "x.npy", x.numpy())
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    views = [
        x.T.contiguous().T,
        x.repeat_interleave(2, 0)[::2],
        x.repeat_interleave(2, 1)[:, ::2],
        torch.cat([x, torch.full_like(x, torch.nan)], 1)[:, :11],
        x[:1].expand(700, 11),
        torch.from_dlpack(mapped),
    ]
    for view in views:
        got = kernels.accumulate(view, weight.repeat_interleave(2)[::2], c, backend=backend)
        assert_moments_close(got, reference_moments(view, weight, c), 1e-12)
