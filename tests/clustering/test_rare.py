"""admix.clustering.rare"""

import numpy as np
import pandas as pd
import pytest

from admix import MixtureClustering, fitting
from admix.clustering.rare import with_far_group


@pytest.mark.parametrize("k", [3, None])
def test_a_far_group_that_the_sample_would_lose_is_found_with_its_true_weight(k):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, 2], [120_000, 80_000, 60])
    centre, sd = np.array([[0, 5, 20], [1, 1, 0.5]])[:, labels, None]
    table = pd.DataFrame(rng.normal(centre, sd, (len(labels), 3)), columns=list("abc"))
    table.loc[::50, "a"] = np.nan
    table.insert(0, "site", rng.choice(["north", "south", "west"], len(table)))
    found = MixtureClustering(k, 0).fit(table)
    assert ((found.labels_ == 2) == (labels == 2)).all()
    assert found.fitted_.model.weights[2].item() == pytest.approx(60 / len(labels), rel=0.1)


@pytest.mark.parametrize("d", [1, 4])
@pytest.mark.parametrize("cloud", ["normal", "lognormal", "standard_cauchy", "random"])
def test_a_tail_is_no_group(cloud, d):
    x = getattr(np.random.default_rng(0), cloud)(size=(200_000, d))
    source = fitting.read(x, fitting.FitSpec()).source
    assert with_far_group(source, x[:10_000], np.ones(10_000), np.ones(d, bool)) is None
