import json

import numpy as np
import pandas as pd
import pytest

import admix
from admix.cli import main


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """The first site has clusters at a = 0 and 9; the second has a third, and swapped columns."""
    folder, rng = tmp_path_factory.mktemp("sites"), np.random.default_rng(0)
    frames = [
        pd.DataFrame({"a": np.repeat(means, 100) + rng.normal(size=n), "b": rng.normal(-4, 1, n)})
        for means, n in (([0, 9], 200), ([0, 9, 18], 300))
    ]
    fits = {
        "north": (admix.GaussianMixture(2), frames[0]),
        "south": (admix.GaussianMixture(3), frames[1][["b", "a"]]),
        "renamed": (admix.GaussianMixture(1), frames[0].rename(columns={"b": "c"})),
        "unnamed": (admix.GaussianMixture(1), frames[0].to_numpy()),
        "student": (admix.MixtureModel(1, family="t"), frames[0]),
    }
    for name, (estimator, rows) in fits.items():
        estimator.set_params(init_params="kmeans", random_state=0).fit(rows).save(folder / name)
    return folder, pd.concat(frames)


@pytest.mark.parametrize(("method", "slack"), [("gmr", 1e-6), ("kla", 0.02)])
def test_sites_with_other_orders_and_column_orders_are_combined(
    sites, tmp_path, capsys, method, slack
):
    folder, rows = sites
    files = [str(folder / "north"), str(folder / "south"), "--sample-size=5000"]
    assert (
        main(["aggregate", *files, "-k3", f"--method={method}", f"--out={tmp_path}", "--json"]) == 0
    )
    summary, fit = json.loads(capsys.readouterr().out), admix.load(tmp_path / "model.safetensors")
    assert (summary["n_rows"], summary["columns"]) == (500, ["a", "b"])
    order = fit.means_[:, 0].argsort()
    np.testing.assert_allclose(fit.weights_[order], [0.4, 0.4, 0.2], atol=slack)
    np.testing.assert_allclose(
        fit.means_[order], rows.groupby((rows.a / 9).round()).mean(), atol=8 * slack
    )
    assert main(["aggregate", *files, "-k2", f"--out={tmp_path}"]) == 2
    assert admix.load(tmp_path / "model.safetensors").n_components == 3


@pytest.mark.parametrize(
    ("other", "flags", "words"),
    [
        ("renamed", ["-k2"], "renamed lacks 'b' and adds 'c'"),
        ("unnamed", ["-k2"], "unnamed has 2 unnamed column(s)"),
        ("student", ["-k2"], "student is not a plain Gaussian mixture"),
        ("absent", ["-k2"], "no model file at"),
        ("north", [], "hold the same fit"),
        ("south", [], "Choose with -k"),
        ("south", ["-k6"], "Cannot reduce 5 components to 6"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(
    sites, tmp_path, capsys, other, flags, words
):
    files = [str(sites[0] / name) for name in ("north", other)]
    assert main(["aggregate", *files, *flags, f"--out={tmp_path / 'out'}"]) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()
