"""The test for K against mclustBootstrapLRT, and the bootstrap against StepMix's."""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets

import admix
from benchmarks.peers import DRIVERS
from benchmarks.timing import describe_machine, print_table, timed

SURVEY = Path(__file__).parents[1] / "notebooks" / "survey.csv"
MOST = 4


def blobs(n: int, d: int) -> np.ndarray:
    return datasets.make_blobs(n, d, centers=3, cluster_std=3.5, random_state=0)[0]


def tests(draws: int) -> Iterator[list[object]]:
    """Each of 2 to MOST components against one fewer, with full covariances."""
    tables = {"iris, 150 x 4": datasets.load_iris().data}
    tables |= {f"{n:,} x {d}": blobs(n, d) for n, d in ((1000, 5), (5000, 8), (20_000, 8))}
    for name, x in tables.items():
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder, "x.csv"), x, delimiter=",")
            command = ["Rscript", DRIVERS / "bootstrap_lrt.R", path, "VVV", str(MOST), str(draws)]
            slow, *theirs = map(float, subprocess.check_output(command, text=True).split())
        # mclust makes one run per fit, and stops at this change in the log-likelihood.
        tol = 1e-5 * abs(admix.GaussianMixture(MOST, random_state=0).fit(x).score(x))
        row: list[object] = [name, f"{slow:.1f}"]
        for search in {"init_params": "kmeans", "tol": tol}, {}:
            model = admix.GaussianMixture(random_state=0, **search)
            work = partial(admix.fit_table, model, x, range(2, MOST + 1), n_bootstrap=draws)
            fast, table = timed(partial(work, random_state=0))
            row += [f"{fast:.1f}", f"{slow / fast:.1f}"]
        yield row + [", ".join(f"{p:.2f}" for p in found) for found in (theirs, table.p_value)]


def bootstraps(draws: int) -> Iterator[list[object]]:
    """Three classes, with each library's defaults."""
    from stepmix import StepMix

    items = pd.read_csv(SURVEY).iloc[:, :7]
    codes = items.apply(lambda column: column.astype("category").cat.codes.where(column.notna()))
    diagonal = admix.GaussianMixture(3, covariance_type="diag", random_state=0)
    classes = admix.MixtureModel(3, family="categorical", random_state=0)
    cases = {
        "Latent classes, 1,200 x 7 with gaps": (codes.to_numpy(), "categorical_nan", classes),
        "Latent profiles, 1,000 x 5": (blobs(1000, 5), "gaussian_diag", diagonal),
    }
    for name, (x, measurement, ours) in cases.items():
        quiet = {"verbose": 0, "progress_bar": 0}
        theirs = StepMix(3, measurement=measurement, random_state=0, **quiet).fit(x)
        slow = timed(partial(theirs.bootstrap, x, n_repetitions=draws, progress_bar=False))[0]
        errors = partial(ours.fit(x).standard_errors, x, method="bootstrap", n_bootstrap=draws)
        fast = timed(partial(errors, random_state=0))[0]
        yield [name, f"{slow:.1f}", f"{fast:.2f}", f"{slow / fast:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=99)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore")
    print(describe_machine())
    admix.GaussianMixture(2).fit(x := blobs(100, 2)).standard_errors(
        x, method="bootstrap", n_bootstrap=2
    )
    if shutil.which("Rscript"):
        header = ["Table", "mclust, s", "One start, s", "Ratio", "Default, s", "Ratio"]
        header += ["mclust's p", "The default's p"]
        print_table("The test for K", header, tests(draws))
    if find_spec("stepmix"):
        header = ["Model", "StepMix, s", "admix, s", "Ratio"]
        print_table("Bootstrap errors", header, bootstraps(draws))


if __name__ == "__main__":
    main()
