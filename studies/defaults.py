"""How good the default clusters are, beside scikit-learn's and mclust's. Needs R, mclust and MASS."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import impute, mixture
from sklearn.metrics import adjusted_rand_score

import admix
from benchmarks.labelled_data import DEVELOPMENT, HELD_OUT, load, run_mclust
from benchmarks.timing import print_table

# mclust 6.0 with K given: its VVV log-likelihood, and the ARI and structure of its own choice.
MCLUST_VVV = {
    "iris": -180.2,
    "wine": -2788.4,
    "ais": -4725.2,
    "abalone": 50382.4,
    "breast_cancer": 22974.8,
}
MCLUST_CHOICE = {
    "iris": (0.904, "VEV"),
    "wine": (0.967, "VVE"),
    "ais": (0.464, "VEV"),
    "abalone": (0.106, "VVV"),
    "breast_cancer": (0.525, "VVV"),
    "urban_land_cover": (0.258, "EEI"),
}
SEEDS = range(10)


def likelihoods(data_dir: Path) -> None:
    rows = []
    for name, theirs in MCLUST_VVV.items():
        x, y = load(name, data_dir)
        fits = [admix.GaussianMixture(y.max() + 1, random_state=seed).fit(x) for seed in SEEDS]
        worst = min(fit.log_likelihood_ for fit in fits)
        ari = np.mean([adjusted_rand_score(y, fit.predict(x)) for fit in fits])
        rows.append([name, f"{worst:.1f}", theirs, f"{ari:.3f}"])
    header = ["Data", "admix, worst of 10 seeds", "mclust VVV", "admix mean ARI"]
    print_table("Log-likelihood of the default full-covariance fit", header, rows)


def clusters(title: str, names: tuple[str, ...], data_dir: Path) -> None:
    rows, scores = [], []
    for name in names:
        x, y = load(name, data_dir)
        k = int(y.max()) + 1
        found = admix.select(x, k, random_state=0)
        by_bic = found.best
        if found.table.bic[0] > found.table.query("status == 'fitted'").bic.min():
            by_bic = admix.select(x, k, criterion="bic", random_state=0).best
        ours = [
            (adjusted_rand_score(y, fit.predict(x)), fit.covariance_type)
            for fit in (found.best, by_bic)
        ]
        theirs = mixture.GaussianMixture(k, random_state=0).fit_predict(x)
        cells = [
            *ours,
            MCLUST_CHOICE.get(name) or _mclust(x, y),
            (adjusted_rand_score(y, theirs), "full"),
        ]
        rows.append([name, *(f"{ari:.3f} ({structure})" for ari, structure in cells)])
        scores.append([ari for ari, _ in cells])
    rows.append(["mean", *(f"{mean:.3f}" for mean in np.mean(scores, axis=0))])
    print_table(title, ["Data", "admix", "admix, BIC alone", "mclust", "scikit-learn"], rows)


def _mclust(x: np.ndarray, y: np.ndarray) -> tuple[float, str]:
    call = f"m <- Mclust(x, G={y.max() + 1}, verbose=FALSE); cat(m$modelName, m$classification)"
    structure, *labels = run_mclust(x, call)
    return adjusted_rand_score(y, labels), structure


def gaps(data_dir: Path) -> None:
    x, y = load("wine", data_dir)
    scores = []
    for seed in SEEDS:
        gappy = np.where(np.random.default_rng(seed).random(x.shape) < 0.2, np.nan, x)
        fit = admix.GaussianMixture(3, random_state=seed).fit(gappy)
        filled = impute.SimpleImputer().fit_transform(gappy)
        theirs = mixture.GaussianMixture(3, random_state=seed).fit_predict(filled)
        aris = [adjusted_rand_score(y, labels) for labels in (fit.predict(gappy), theirs)]
        scores.append([*aris, np.diff(fit.lower_bounds_).min() < 0])
    ours, imputed, falls = np.array(scores).T
    header = ["admix", "Mean imputation, then scikit-learn", "Fits whose likelihood ever fell"]
    cells = [f"{ours.mean():.3f}", f"{imputed.mean():.3f}", int(falls.sum())]
    print_table("Mean ARI on wine with 20% of the cells removed, 10 draws", header, [cells])


def wreath(data_dir: Path) -> None:
    found = admix.select(pd.read_csv(data_dir / "wreath.csv"), random_state=0)
    cells = [found.best.n_components, found.best.covariance_type, f"{found.table.bic[0]:.1f}"]
    print_table("Wreath, with nothing given", ["Components", "Structure", "BIC"], [cells])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    data_dir = parser.parse_args().data_dir
    warnings.simplefilter("ignore")
    likelihoods(data_dir)
    clusters("ARI with K known and the structure selected", DEVELOPMENT, data_dir)
    clusters("The same on other data", tuple(HELD_OUT), data_dir)
    wreath(data_dir)
    gaps(data_dir)


if __name__ == "__main__":
    main()
