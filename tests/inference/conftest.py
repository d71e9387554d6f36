from pathlib import Path

import pandas as pd
import pytest

import admix

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def survey():
    return pd.read_csv(ROOT / "notebooks/survey.csv")


@pytest.fixture(scope="session")
def items(survey):
    return survey.iloc[:, :7]


@pytest.fixture(scope="session")
def classes(items):
    """Numbered by their chance of smoking, as in the references."""
    first = admix.MixtureModel(3, family="categorical", random_state=0).fit(items)
    order = first.model_.components.probs[2][:, 1].argsort()
    start = first.predict_proba(items)[:, order]
    return admix.MixtureModel(3, family="categorical", init=start, tol=1e-13, max_iter=10**4).fit(
        items
    )


@pytest.fixture(scope="session")
def reference():
    return lambda name: pd.read_csv(ROOT / f"tests/references/{name}.csv").fillna({"term": ""})
