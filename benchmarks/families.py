"""Each family's EM iteration as a multiple of the Gaussian's, and what gaps cost a search."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from sklearn import datasets

import admix
from admix import Mixture, models
from benchmarks.timing import best_time, describe_machine, print_table, seconds_per_iteration, timed

K, D = 5, 10
GAPS = 0.1


def families() -> dict[str, models.Family]:
    """Their default parameters overlap, so that no responsibility can be skipped."""
    halves = list(range(D // 2)), list(range(D // 2, D))

    def product(first: str) -> models.Family:
        groups = [
            {"family": first, "columns": halves[0]},
            {"family": "categorical", "columns": halves[1], "params": {"levels": 4}},
        ]
        return models.Product(K, D, groups)

    return {
        "Gaussian": models.Gaussian(K, D),
        "Gaussian with gaps": models.Gaussian(K, D),
        "Skew-t, q = 1": models.SkewT(K, D),
        "Factor analysers, q = 2": models.FactorAnalyzer(K, D, 2),
        "Categorical, 4 levels": models.Categorical(K, D, 4),
        "Poisson": models.Poisson(K, D),
        "Bernoulli": models.Bernoulli(K, D),
        "Poisson and categorical": product("poisson"),
        "Gaussian and categorical": product("gaussian"),
    }


def with_gaps(x: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(0).random(x.shape) < GAPS, np.nan, x)


def iterations(n: int, budget: float) -> Iterator[list[object]]:
    times = []
    for name, family in families().items():
        start = Mixture(family.double())
        x = start.sample(n, seed=0)[0].numpy()
        x = with_gaps(x) if name.endswith("gaps") else x

        def run(count: int, start: Mixture = start, x: np.ndarray = x) -> float:
            fit = admix.MixtureModel(K, family=start.components, init=start, tol=0, max_iter=count)
            return timed(partial(fit.fit, x))[0]

        times.append(seconds_per_iteration(run, 2, 62, budget, most=15))
        yield [name, f"{1e3 * times[-1]:.2f}", f"{times[-1] / times[0]:.2f}"]


def searches() -> Iterator[list[object]]:
    tables = {
        "iris": datasets.load_iris().data,
        "wine": datasets.load_wine().data,
        "5,000 x 8 blobs": datasets.make_blobs(5000, 8, centers=4, cluster_std=3, random_state=0)[
            0
        ],
    }
    tasks = {
        "select": partial(admix.select, random_state=0),
        "cluster": admix.MixtureClustering(random_state=0).fit,
    }
    for name, x in tables.items():
        for task, work in tasks.items():
            whole, gappy = (best_time(partial(work, rows), 4, 3) for rows in (x, with_gaps(x)))
            yield [name, task, f"{whole:.2f}", f"{gappy:.2f}", f"{gappy / whole:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--budget", type=float, default=4.0, help="seconds of repeats per figure")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    print(describe_machine())
    header = ["Model", "ms", "Times the Gaussian's"]
    print_table("An EM iteration", header, iterations(args.rows, args.budget))
    print_table("Searches", ["Table", "Task", "Complete, s", "With gaps, s", "Ratio"], searches())


if __name__ == "__main__":
    main()
