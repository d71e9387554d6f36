import json

import numpy as np
import pytest
import torch
from examples_exponential import EXAMPLES
from scipy import stats

from admix import MixtureModel
from admix.errors import InputError
from admix.models.product import Product


def group(family, *columns, **params):
    return {"family": family, "columns": list(columns), "params": params}


def test_the_density_is_the_product_of_the_parts_with_gaps_left_out():
    model = EXAMPLES["product"]().requires_grad_(False)
    x = model.sample(20, seed=0)[0]
    normal, poisson, categorical = model.components.parts
    loc, covariance = normal.loc[1], normal.covariance_matrix[1]
    counts = stats.poisson(float(poisson.rate[1])).logpmf(x[:, 1])
    levels = categorical.probs[0][1, x[:, 2].long()].log().numpy()
    both = stats.multivariate_normal(loc, covariance).logpdf(x[:, [3, 0]])
    np.testing.assert_allclose(model.components.log_prob(x)[:, 1], both + counts + levels)
    x[:, [1, 3]] = torch.nan
    one = stats.norm(loc[1], covariance[1, 1].sqrt()).logpdf(x[:, 0])
    np.testing.assert_allclose(model.components.expect_incomplete(x).log_prob[:, 1], one + levels)


@pytest.mark.parametrize("measurements", ["gaussian", "t"])
def test_a_mixed_table_with_gaps_is_clustered_and_its_options_rebuild_it(measurements):
    x, labels = EXAMPLES["product"]().sample(400, seed=0)
    x[torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.1] = torch.nan
    groups = [group(measurements, 3, 0), group("poisson", 1), group("categorical", 2)]
    fit = MixtureModel(
        2, family="product", family_params={"groups": groups}, tol=1e-3, random_state=0
    ).fit(x.numpy())
    agreement = (fit.predict(x.numpy()) == labels.numpy()).mean()
    assert max(agreement, 1 - agreement) > 0.98
    family = fit.model_.components
    rebuilt = Product(2, 4, **json.loads(json.dumps(family.options()))).double()
    rebuilt.load_state_dict(family.state_dict())
    assert rebuilt.parts[2].levels == [3]
    assert torch.equal(*(each.expect_incomplete(x).log_prob for each in (family, rebuilt)))
    assert not fit.model_.impute(x).isnan().any()


def test_parameters_are_counted_and_frozen_across_parts():
    model = EXAMPLES["product"]()
    assert model.n_parameters == 1 + 2 * (5 + 1 + 2)
    assert model.freeze("rate", "loc").n_parameters == 1 + 2 * (3 + 2)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (None, "needs the option groups"),
        ([group("poisson", 0)], "Column 1 is listed 0 times"),
        ([group("poisson", 0, 1), group("gamma", 1)], "Column 1 is listed 2 times"),
        ([group("poisson", 0, 2)], "from 0 to 1"),
        ([group("poisson", "a", "b")], "from 0 to 1"),
        ([group("poison", 0, 1)], "Unknown family"),
        ([group("poisson", 0, 1, trials=3)], "trials"),
        ([group("product", 0, 1)], "cannot hold another"),
        ([{"family": "poisson"}], "must have"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(InputError, match=message):
        Product(2, 2, groups)
