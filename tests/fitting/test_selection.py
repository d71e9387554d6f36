"""admix.fitting.selection"""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import admix


def ring(k, each=40):
    angles = 2 * np.pi * np.arange(k).repeat(each) / k
    noise = np.random.default_rng(0).normal(size=(k * each, 2))
    return 3 * k * np.column_stack([np.cos(angles), np.sin(angles)]) + noise, np.arange(k).repeat(
        each
    )


def test_selection_goes_past_nine_components():
    x, labels = ring(11)
    found = admix.select(x, covariance_type=["EII", "VVV"], random_state=0)
    assert (found.best.n_components, found.best.covariance_type) == (11, "EII")
    assert adjusted_rand_score(labels, found.best.predict(x)) == 1


def test_selection_agrees_with_mclust_on_iris(iris):
    found = admix.select(iris[0], [2, 3], criterion="bic", random_state=0)
    leaders = found.table[["covariance_type", "n_components", "bic"]].head(2).values.tolist()
    assert leaders == [
        ["VEV", 2, pytest.approx(561.73, abs=0.01)],
        ["VEV", 3, pytest.approx(562.55, abs=0.01)],
    ]
    assert len(found.table) == 28
    assert found.best.bic(iris[0]) == pytest.approx(found.table.bic.min())


@pytest.mark.parametrize("criterion", ["aic", "icl", "mpkl"])
def test_the_named_criterion_decides(iris, criterion):
    found = admix.select(
        iris[0], range(1, 5), covariance_type="full", criterion=criterion, random_state=0
    )
    fitted = found.table[found.table.status == "fitted"]
    assert found.best.n_components == fitted.n_components[fitted[criterion].idxmin()]


def test_a_near_tie_in_bic_goes_to_the_clearer_clusters():
    x = np.random.default_rng(3).normal(np.repeat([0, 2.6], 90))[:, None]
    by_bic, default = (
        admix.select(x, [1, 2], covariance_type="EII", criterion=c) for c in ("bic", "auto")
    )
    assert 0 < by_bic.table.bic.diff()[1] < 10
    assert (by_bic.best.n_components, default.best.n_components) == (2, 1)
    assert "ICL" in default.reason


def test_selection_compares_families_and_skips_what_cannot_be_fitted():
    counts = np.random.default_rng(0).poisson(np.repeat([[2, 9], [9, 2]], 200, axis=0))
    found = admix.select(
        counts, [1, 2], family=["gaussian", "poisson"], covariance_type="diag", random_state=0
    )
    assert (found.best.family, found.best.n_components) == ("poisson", 2)
    wide = admix.select(np.random.default_rng(0).normal(size=(20, 30)), 2, random_state=0).table
    assert wide.set_index("covariance_type").status["VVV"] == "skipped: needs 64 distinct rows"


def test_ctrl_c_keeps_the_best_so_far(iris):
    def impatient(name):
        if name.endswith(" 4"):
            raise KeyboardInterrupt

    with pytest.warns(admix.AdmixWarning, match="interrupted"):
        result = admix.select(iris[0], progress=impatient, random_state=0)
    assert result.table.n_components.max() == 3
    assert result.best.bic(iris[0]) == pytest.approx(561.73, abs=0.1)


def test_screened_figures_are_those_of_full_fits(iris):
    """Rows far down the table come from the compiled screening alone."""
    table = admix.select(iris[0], random_state=0).table.set_index(
        ["covariance_type", "n_components"]
    )
    for structure, k in ("EII", 1), ("EEI", 1), ("EEE", 1), ("VVI", 2), ("EEE", 2), ("EVV", 2):
        fit = admix.GaussianMixture(k, covariance_type=structure, random_state=0).fit(iris[0])
        summary = fit.summary(iris[0])
        for name in "n_parameters", "bic", "aic", "icl", "mpkl":
            assert table.loc[(structure, k), name] == pytest.approx(
                summary[name], rel=1e-3, abs=1e-6
            )


def test_the_tensor_path_chooses_the_same(iris):
    native, tensor = (
        admix.select(iris[0], [2, 3], backend=b, random_state=0) for b in ("auto", "tensor")
    )
    assert native.table.bic[:3].tolist() == pytest.approx(tensor.table.bic[:3].tolist(), abs=0.05)
