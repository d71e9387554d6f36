"""admix.fitting.model_files"""

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load, save_file

import admix
from admix import GaussianMixture, InputError

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def test_a_file_from_a_newer_format_says_so(saved):
    with safe_open(saved, "pt") as file:
        metadata = file.metadata()
    tensors = load(saved.read_bytes())
    save_file(tensors, saved, {**metadata, "format_version": "99"})
    with pytest.raises(InputError, match="format version 99.*Upgrade"):
        admix.load(saved)


def test_other_files_are_refused(saved, tmp_path):
    (tmp_path / "cut").write_bytes(saved.read_bytes()[:-9])
    torch.save({"a": 1}, tmp_path / "pickle")
    save_file({"a": torch.zeros(1)}, tmp_path / "foreign")
    for name in "cut", "pickle", "foreign":
        with pytest.raises(InputError, match="damaged, or is not an admix model"):
            admix.load(tmp_path / name)
    with pytest.raises(InputError, match="no model file"):
        admix.load(tmp_path / "absent")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(9 * 2**30)
    with pytest.raises(InputError, match="past the limit"):
        admix.load(tmp_path / "huge")


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    before, model = saved.read_bytes(), admix.load(saved)

    def full_disk(_):
        raise OSError("no space")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        model.set_params(n_init=5).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_pca_noise_and_temperature_are_saved(wine, tmp_path):
    fit = GaussianMixture(3, pca=4, noise=True, temperature=0.5, random_state=0).fit(wine[0])
    fit.save(tmp_path / "model")
    loaded = admix.load(tmp_path / "model")
    assert (loaded.predict_proba(wine[0]) == fit.predict_proba(wine[0])).all()
    assert loaded.get_params() == {**fit.get_params(), "freeze": [], "callbacks": []}
    assert loaded.sample(5)[0].shape == (5, 13)


def test_online_em_continues_from_a_file(iris, tmp_path):
    batches = np.split(np.random.default_rng(0).permutation(iris[0]), 3)
    straight = GaussianMixture(2, random_state=0).partial_fit(batches[0]).partial_fit(batches[1])
    straight.save(tmp_path / "model")
    resumed = admix.load(tmp_path / "model").partial_fit(batches[2])
    assert resumed.means_ == pytest.approx(straight.partial_fit(batches[2]).means_, rel=1e-12)
    assert resumed.n_samples_seen_ == 150
