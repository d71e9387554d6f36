import pandas as pd
import pytest
import torch
from sklearn import datasets

import admix
from admix.models.registry import temporary_names

# The problems are tiny, so more threads only contend with the other test processes.
torch.set_num_threads(1)


@pytest.fixture
def iris():
    return datasets.load_iris(return_X_y=True)


@pytest.fixture
def wine():
    return datasets.load_wine(return_X_y=True)


@pytest.fixture(autouse=True)
def own_family_names():
    with temporary_names():
        yield


@pytest.fixture
def saved(iris, tmp_path):
    path = tmp_path / "model.safetensors"
    admix.GaussianMixture(2, random_state=0).fit(pd.DataFrame(iris[0], columns=list("abcd"))).save(
        path
    )
    return path
