"""A family in one file works by name everywhere."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import admix
from admix.cli import main
from admix.models import Gaussian, register, registry

LAPLACE = """
import torch
import admix

@admix.models.register
class Laplace(admix.models.Family):
    name = "laplace"

    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.loc = torch.nn.Parameter(torch.zeros(n_components, n_features))

    def log_prob(self, x):
        return torch.distributions.Laplace(self.loc, 1.0).log_prob(x[:, None]).sum(-1)
"""
ROWS = np.random.default_rng(0).laplace(np.repeat([[0.0], [12.0]], 60, axis=0))


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_registered_name_fits_selects_saves_and_loads():
    exec(LAPLACE, {"__name__": "mine"})
    chosen = admix.select(ROWS, [1, 2], family="laplace", random_state=0)
    assert chosen.table[["family", "n_components"]].values[0].tolist() == ["laplace", 2]
    chosen.best.save("model")
    loaded = admix.load("model")
    centres = loaded.model_.components.loc.detach().numpy()[:, 0]
    expected = np.log(stats.laplace.pdf(ROWS, centres) @ loaded.weights_)
    assert loaded.score_samples(ROWS) == pytest.approx(expected)
    assert loaded.family == "laplace" and loaded.fit(ROWS).model_.components.label == "laplace"


def test_a_file_of_a_family_that_is_not_registered_says_what_to_do():
    with registry.temporary_names():
        exec(LAPLACE, {"__name__": "mine"})
        admix.MixtureModel(family="laplace").fit(ROWS).save("model")
    with pytest.raises(admix.InputError, match="custom family Laplace"):
        admix.load("model")


@pytest.mark.parametrize("file, flags", [("mine.py", "--model mine.py"), ("models/laplace.py", "")])
def test_the_command_line_takes_the_name(file, flags, capsys):
    Path("models").mkdir()
    Path(file).write_text(LAPLACE)
    np.save("rows.npy", ROWS)
    assert (
        main(f"fit rows.npy -k 2 --family laplace,gaussian --covariance VII --json {flags}".split())
        == 0
    )
    table = json.loads(capsys.readouterr().out)["selection"]["table"]
    assert [row["family"] for row in table] == ["laplace", "gaussian"]


def test_a_name_is_not_taken_twice():
    exec(LAPLACE, {"__name__": "mine"})
    exec(LAPLACE, {"__name__": "mine"})  # as when a notebook's cell is run again
    for name in "gaussian", "laplace":
        with pytest.raises(admix.InputError, match="belongs to"):
            register(type("Other", (Gaussian,), {"name": name}))
    assert register(type("Wide", (Gaussian,), {})).name == "wide"
