import pytest
import torch
from sklearn import datasets

# The problems are tiny, so more threads only contend with the other test processes.
torch.set_num_threads(1)


@pytest.fixture
def iris():
    return datasets.load_iris(return_X_y=True)


@pytest.fixture
def wine():
    return datasets.load_wine(return_X_y=True)
