"""admix.fitting.summary"""

import pytest
from sklearn.metrics import adjusted_rand_score

from admix import GaussianMixture


def test_the_summary_describes_each_cluster(wine):
    x, y = wine
    fit = GaussianMixture(3, pca=3, random_state=0).fit(x)
    summary, labels = fit.summary(x, y), fit.predict(x)
    assert summary["ari"] == pytest.approx(adjusted_rand_score(y, labels))
    assert summary["clusters"][1]["mean"] == pytest.approx(x[labels == 1].mean(0))
    assert summary["clusters"][1]["sd"] == pytest.approx(x[labels == 1].std(0))
    assert summary["doubtful_rows"][0]["row"] == fit.predict_proba(x).max(1).argmin()
