"""BayesianGaussianMixture against scikit-learn's: alone, and inside the rdt package."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pandas as pd
from sklearn import datasets, mixture

import admix
from benchmarks.timing import best_time, describe_machine, print_table, timed

SHAPES = (  # columns, K, covariances
    *((d, 10, "full") for d in (1, 2, 10)),
    *((10, 10, kind) for kind in ("tied", "diag", "spherical")),
)


def whole_fits(n: int) -> Iterator[list[object]]:
    """Default fits to five blobs."""
    for d, k, kind in SHAPES:
        x = datasets.make_blobs(n, d, centers=5, random_state=0)[0]
        theirs, ours = (
            library.BayesianGaussianMixture(n_components=k, covariance_type=kind, random_state=0)
            for library in (mixture, admix)
        )
        slow, fast = timed(partial(theirs.fit, x))[0], best_time(partial(ours.fit, x), most=3)
        bounds = [f"{float(np.squeeze(fit.lower_bound_)) / n:.4f}" for fit in (theirs, ours)]
        counts = f"{theirs.n_iter_}, {ours.n_iter_}"
        times = f"{slow:.2f}", f"{fast:.3f}", f"{slow / fast:.0f}"
        yield [f"d={d}, K={k}, {kind}", *times, counts, ", ".join(bounds)]


def inside_rdt(n: int) -> Iterator[list[object]]:
    from rdt.transformers import ClusterBasedNormalizer

    rng = np.random.default_rng(0)
    columns = {
        "three modes": rng.normal(rng.choice([0, 10, 25], n), 2),
        "log-normal": rng.lognormal(10, 0.7, n),
        "whole numbers": rng.poisson(40, n).astype(float),
    }
    for name, values in columns.items():
        table = pd.DataFrame({"x": values})
        theirs, ours = ClusterBasedNormalizer(), ClusterBasedNormalizer()
        slow = timed(partial(theirs.fit, table, "x"))[0]
        with mock.patch.object(mixture, "BayesianGaussianMixture", admix.BayesianGaussianMixture):
            fast = best_time(partial(ours.fit, table, "x"), most=3)
        kept = ", ".join(str(fit.valid_component_indicator.sum()) for fit in (theirs, ours))
        yield [name, f"{slow:.2f}", f"{fast:.3f}", f"{slow / fast:.0f}", kept]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    n = parser.parse_args().rows
    warnings.simplefilter("ignore")
    print(describe_machine())
    times = ["scikit-learn, s", "admix, s", "Ratio"]
    if find_spec("rdt"):
        print_table("ClusterBasedNormalizer.fit", ["Column", *times, "Modes kept"], inside_rdt(n))
    else:
        print("Install rdt to time it too.")
    print_table("Whole fits", ["Model", *times, "Iterations", "Bound per row"], whole_fits(n))


if __name__ == "__main__":
    main()
