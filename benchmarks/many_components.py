"""Hundreds of clusters against scikit-learn, and the truncated iteration with thousands."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn import datasets, mixture
from sklearn.metrics import adjusted_rand_score

import admix
from benchmarks.timing import describe_machine, print_table, seconds_per_iteration, timed

SHAPES = ((20_000, 8, 200), (50_000, 16, 200), (100_000, 32, 256))  # rows, columns, K
CODES, CODED_ROWS, CODED_COLUMNS = 2000, 200_000, 16


def separated(n: int, d: int, k: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    labels = rng.integers(k, size=n)
    centres, spreads = rng.normal(scale=10, size=(k, d)), rng.uniform(0.5, 1.5, (k, d))
    return rng.normal(centres[labels], spreads[labels]), labels


def default_fits(seeds: int) -> Iterator[list[object]]:
    for n, d, k in SHAPES:
        figures = np.zeros((seeds, 2, 2))
        for seed in range(seeds):
            x, labels = separated(n, d, k, seed)
            for own, library in zip(figures[seed], (mixture, admix), strict=True):
                model = library.GaussianMixture(k, covariance_type="diag", random_state=seed)
                own[:] = (
                    timed(partial(model.fit, x))[0],
                    adjusted_rand_score(labels, model.predict(x)),
                )
        (slow, fast), least = figures[..., 0].mean(0), figures[..., 1].min(0)
        yield [
            f"{n:,} x {d}, K = {k}",
            f"{slow:.2f}",
            f"{fast:.2f}",
            f"{slow / fast:.1f}",
            *(f"{ari:.3f}" for ari in least),
        ]


def truncation() -> Iterator[list[object]]:
    tables = {
        "One cluster per component": separated(CODED_ROWS, CODED_COLUMNS, CODES, 0)[0],
        "20 clusters, tiled": datasets.make_blobs(
            CODED_ROWS, CODED_COLUMNS, centers=20, random_state=0
        )[0],
    }
    for name, x in tables.items():
        shared = {"covariance_type": "diag", "tol": 0, "random_state": 0}
        start = (
            admix.GaussianMixture(CODES, init_params="k-means++", max_iter=3, **shared)
            .fit(x)
            .model_
        )
        times, fits = [], {}
        for solver in "em", "truncated":
            model = fits[solver] = admix.GaussianMixture(CODES, init=start, solver=solver, **shared)

            def run(count: int, model: admix.GaussianMixture = model, x: np.ndarray = x) -> float:
                return timed(partial(model.set_params(max_iter=count).fit, x))[0]

            times.append(seconds_per_iteration(run, 2, 22, 10, most=3))
        lost = fits["truncated"].details_["truncation"]["log_likelihood_loss"] / len(x)
        behind = fits["em"].score(x) - fits["truncated"].score(x)
        yield [
            name,
            *(f"{1e3 * t:.0f}" for t in times),
            f"{times[0] / times[1]:.1f}",
            f"{lost:.3f}",
            f"{behind:.3f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore")
    print(describe_machine())
    admix.GaussianMixture(2).fit(separated(100, 2, 2, 0)[0])
    header = ["Rows", "scikit-learn, s", "admix, s", "Ratio", "Its least ARI", "admix's"]
    print_table("Default fits, diagonal", header, default_fits(seeds))
    header = ["Rows", "Exact, ms", "Truncated, ms", "Ratio", "Reported loss", "Behind exact EM"]
    print_table(f"An iteration at K = {CODES:,}", header, truncation())


if __name__ == "__main__":
    main()
