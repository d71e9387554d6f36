"""admix.data.pca"""

import pytest
from sklearn import datasets, decomposition

from admix.data.pca import Projection
from admix.data.source import Source


@pytest.mark.parametrize("exact_up_to", [4096, 1], ids=["exact", "subspace iteration"])
def test_pca_matches_scikit_learn(monkeypatch, exact_up_to):
    monkeypatch.setattr("admix.data.pca._MAX_EXACT_COLUMNS", exact_up_to)
    x = datasets.load_digits().data
    source = Source([x[:500], x[500:]])
    scores = Projection.fit(source, 3).apply(source).blocks[0]
    assert scores == pytest.approx(decomposition.PCA(3).fit_transform(x), abs=1e-2)
