import numpy as np
import pytest
import torch
from torch.utils import data

import admix
from admix.data.inputs import read_input

N = 50
ROWS = torch.randn(N, 2, generator=torch.Generator().manual_seed(0))
DATASET = data.TensorDataset(ROWS)


class OwnShuffle:
    def __iter__(self):
        return iter(np.random.permutation(N))


class OwnBatches:
    def __iter__(self):
        return iter(torch.randperm(N).split(8))


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(ROWS)


def read(loader):
    return read_input(loader).source.blocks[0]


EVERY_ROW = {
    "shuffle": {"batch_size": 8, "shuffle": True},
    "drop_last": {"batch_size": 8, "drop_last": True},
    "both": {"batch_size": 8, "shuffle": True, "drop_last": True},
    "subset of all": {"batch_size": 8, "sampler": data.SubsetRandomSampler(range(N))},
    "distributed": {"batch_size": 8, "sampler": data.DistributedSampler(DATASET, 1, 0)},
    "own sampler": {"batch_size": 8, "sampler": OwnShuffle()},
    "own batches": {"batch_sampler": OwnBatches()},
    "batch sampler": {"batch_sampler": data.BatchSampler(data.RandomSampler(DATASET), 8, True)},
    "whole batches": {
        "batch_size": None,
        "sampler": data.BatchSampler(data.RandomSampler(DATASET), 8, True),
    },
}
SOME_ROWS = {
    "subset": data.SubsetRandomSampler(range(0, N, 2)),
    "weighted": data.WeightedRandomSampler([1.0] * N, N),
    "replacement": data.RandomSampler(DATASET, replacement=True),
    "fewer": data.RandomSampler(DATASET, num_samples=30),
    "one rank's": data.DistributedSampler(DATASET, 2, 0),
}


@pytest.mark.parametrize("name", EVERY_ROW)
def test_every_row_comes_in_the_data_sets_order(name):
    np.testing.assert_array_equal(read(data.DataLoader(DATASET, **EVERY_ROW[name])), ROWS)


def test_a_stream_keeps_its_last_batch():
    np.testing.assert_array_equal(read(data.DataLoader(Stream(), 8, drop_last=True)), ROWS)


@pytest.mark.parametrize("kind", [list, iter, np.array])
def test_a_fixed_sampler_keeps_its_order(kind):
    order = [7, 3, 3, 40]
    np.testing.assert_array_equal(
        read(data.DataLoader(DATASET, 3, sampler=kind(order))), ROWS[order]
    )


def test_the_users_loader_and_its_workers_go_on_shuffling():
    loader = data.DataLoader(
        DATASET, N, shuffle=True, num_workers=1, persistent_workers=True, timeout=60
    )
    next(iter(loader))
    np.testing.assert_array_equal(read(loader), ROWS)
    assert not torch.equal(next(iter(loader))[0], ROWS)


def test_labels_and_weights_follow_the_data_set(iris):
    x, species = iris
    loader = data.DataLoader(data.TensorDataset(torch.tensor(x)), 32, shuffle=True, drop_last=True)
    given = {"sample_weight": 1.0 + species, "known_labels": np.where(x[:, 0] > 5, species, -1)}
    fit, expected = (admix.GaussianMixture(3, random_state=0).fit(X, **given) for X in (loader, x))
    np.testing.assert_allclose(fit.means_, expected.means_)
    np.testing.assert_array_equal(fit.predict(loader), expected.predict(x))


@pytest.mark.parametrize("name", SOME_ROWS)
def test_a_random_draw_is_fitted_but_takes_no_values_per_row(name):
    sampler = SOME_ROWS[name]
    loader, model = data.DataLoader(DATASET, 8, sampler=sampler), admix.GaussianMixture(1)
    assert model.fit(loader).n_samples_seen_ == len(sampler)
    assert np.isfinite(model.score(loader))
    for argument in "sample_weight", "known_labels":
        with pytest.raises(admix.InputError, match=f"{argument} cannot be matched.*Subset"):
            model.fit(loader, **{argument: np.zeros(len(sampler))})


def test_clustering_gives_the_data_sets_order_or_says_that_it_cannot():
    x = np.random.default_rng(0).normal(size=(N, 2)) + 20 * (np.arange(N) % 3 == 0)[:, None]
    dataset = data.TensorDataset(torch.tensor(x))
    found = admix.MixtureClustering(2, random_state=0).fit(data.DataLoader(dataset, 8, True))
    np.testing.assert_array_equal(found.labels_, np.arange(N) % 3 == 0)
    drawn = data.DataLoader(dataset, 8, sampler=SOME_ROWS["subset"])
    for method in found.predict, found.predict_proba:
        with pytest.raises(admix.InputError, match="draws rows at random"):
            method(drawn)
    with pytest.warns(admix.AdmixWarning, match="labels_ cannot be matched"):
        found.fit(drawn)


def test_a_random_draw_gives_no_values_per_row():
    loader = data.DataLoader(DATASET, 8, sampler=SOME_ROWS["weighted"])
    fit = admix.GaussianMixture(2, random_state=0).fit(loader)
    for name in "predict", "predict_proba", "score_samples", "impute", "transport_plan":
        with pytest.raises(admix.InputError, match="draws rows at random"):
            getattr(fit, name)(loader)
    with pytest.raises(admix.InputError, match="labels cannot be matched"):
        fit.summary(loader, np.arange(N) % 2)
    with pytest.raises(admix.InputError, match="starting labels cannot be matched"):
        admix.GaussianMixture(2, init=np.arange(N) % 2).fit(loader)
