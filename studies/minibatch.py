"""The experiments of Nguyen, Forbes and McLachlan: ten epochs of EM and of mini-batch EM."""

import argparse
import gzip
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import admix
from admix.models.exponential_families import Exponential, Poisson
from admix.models.mixture import Mixture
from benchmarks.timing import print_table

EPOCHS = 10
# From the authors' stored results (github.com/hiendn/StoEMMIX): log-likelihood per row and ARI of
# EM, batches of n/100, and those with averaging. Iris1: medians of 100 runs. Others: first 10 runs.
AUTHORS = {
    "Iris1": ["-2.030 (0.448)", "-1.253 (0.952)", "-1.588 (0.913)"],
    "Wreath1": ["", "", ""],
    "Exponential": ["0.8012", "0.8015", "0.8014"],
    "Poisson": ["-2.0125", "-2.0056", "-2.0069"],
}
# Table 1: the ARI of EM, mini-batch EM, the same averaged, and k-means; then three log-likelihoods.
TABLE_1 = {
    10: ([0.401, 0.443, 0.432, 0.352], [-4.98, -4.96, -5.01]),
    20: ([0.436, 0.475, 0.480, 0.367], [-9.46, -9.44, -9.52]),
    50: ([0.394, 0.434, 0.438, 0.369], [-21.8, -21.7, -22.0]),
    100: ([0.326, 0.356, 0.377, 0.372], [-39.9, -39.7, -40.5]),
}


def iris(data_dir: Path) -> Mixture:
    rows, species = load_iris(return_X_y=True)
    groups = [rows[species == c] for c in range(3)]
    means, covariances = [g.mean(0) for g in groups], [np.cov(g.T) for g in groups]
    return Mixture.gaussian([1 / 3] * 3, means, covariances)


def wreath(data_dir: Path) -> Mixture:
    rows = np.loadtxt(data_dir / "wreath.csv", delimiter=",", skiprows=1)
    return admix.GaussianMixture(14, covariance_type="EEV", random_state=0).fit(rows).model_


TEMPLATES: dict[str, Callable[[Path], Mixture]] = {
    "Iris1": iris,
    "Wreath1": wreath,
    "Exponential": lambda _: Mixture(Exponential.from_parameters([1, 9, 15]), [0.2, 0.1, 0.7]),
    "Poisson": lambda _: Mixture(Poisson.from_parameters([1, 5, 12]), [0.8, 0.1, 0.1]),
}


def batches(size: int, **params: Any) -> dict[str, Any]:
    return {"solver": "minibatch", "batch_size": size, "solver_params": {"replace": True, **params}}


def race(
    x: np.ndarray, truth: np.ndarray, start: np.ndarray, methods: list[dict], **shared: Any
) -> np.ndarray:
    """Each method's summed log-likelihood and ARI after ten epochs from one random partition."""
    found = []
    for options in methods:
        fit = admix.MixtureModel(init=start, max_iter=EPOCHS, tol=0, **shared, **options).fit(x)
        found.append([fit.log_likelihood_, adjusted_rand_score(truth, fit.predict(x))])
    return np.array(found)


def mean_and_error(values: np.ndarray, digits: int) -> str:
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / len(values) ** 0.5:.{digits}f}"


def simulation(name: str, data_dir: Path, n: int, repetitions: int) -> Iterator[list[str]]:
    template = TEMPLATES[name](data_dir)
    methods = {
        "EM": {"solver": "em"},
        "n/100": batches(n // 100),
        "n/100, averaged": batches(n // 100, average=True),
        "n/10": batches(n // 10),
        "n/10, without replacement": batches(n // 10, replace=False),
    }
    k, runs = template.n_components, []
    for seed in range(repetitions):
        x, truth = (part.numpy() for part in template.sample(n, seed=seed))
        shared = {"n_components": k, "family": template.components.name, "random_state": seed}
        start = np.random.default_rng(seed).integers(k, size=n)
        runs.append(race(x, truth, start, list(methods.values()), **shared))
    likelihood, ari = np.transpose(runs, (2, 1, 0))
    for index, method in enumerate(methods):
        yield [
            name,
            method,
            mean_and_error(likelihood[index] / n, 4),
            mean_and_error(ari[index], 3),
            f"{(likelihood[index] > likelihood[0]).sum()} of {repetitions}" if index else "",
            (AUTHORS[name] + ["", ""])[index],
        ]


def mnist_components(data_dir: Path) -> tuple[np.ndarray, np.ndarray]:
    """The first 100 principal components of the raw pixels, in float32, and the digits."""

    def read(kind: str, header_bytes: int) -> np.ndarray:
        paths = [data_dir / "MNIST/raw" / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k")]
        parts = [gzip.decompress(path.read_bytes())[header_bytes:] for path in paths]
        return np.frombuffer(b"".join(parts), np.uint8)

    pixels = torch.from_numpy(read("images-idx3", 16).astype(np.float32)).reshape(-1, 784)
    pixels -= pixels.mean(0)
    axes = torch.linalg.eigh((pixels.T @ pixels).double()).eigenvectors.flip(1)[:, :100]
    return (pixels @ axes.float()).numpy(), read("labels-idx1", 8)


def mnist(x: np.ndarray, digits: np.ndarray, repetitions: int) -> Iterator[list[str]]:
    methods = {
        "EM": {"solver": "em"},
        "n/10": batches(7000),
        "n/10, averaged": batches(7000, average=True),
    }
    runs, k_means, d = [], [], x.shape[1]
    for seed in range(repetitions):
        start = np.random.default_rng(seed).integers(10, size=len(x))
        runs.append(
            race(x, digits, start, list(methods.values()), n_components=10, random_state=seed)
        )
        centers = np.stack([x[start == c].mean(0) for c in range(10)])
        lloyd = KMeans(10, init=centers, n_init=1, max_iter=EPOCHS).fit(x)
        k_means.append(adjusted_rand_score(digits, lloyd.labels_))
    likelihood, ari = np.transpose(runs, (2, 1, 0))
    their_ari, their_likelihood = TABLE_1[d]
    for index, method in enumerate(methods):
        yield [
            str(d),
            method,
            mean_and_error(ari[index], 3),
            f"{their_ari[index]:.3f}",
            mean_and_error(likelihood[index] / 1e6, 3),
            str(their_likelihood[index]),
            f"{(likelihood[index] > likelihood[0]).sum()} of {repetitions}" if index else "",
        ]
    yield [
        str(d),
        "k-means",
        mean_and_error(np.array(k_means), 3),
        f"{their_ari[3]:.3f}",
        "",
        "",
        "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data-dir", type=Path, required=True, help="holds wreath.csv and MNIST/raw"
    )
    parser.add_argument("--scenarios", nargs="*", choices=TEMPLATES, default=list(TEMPLATES))
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repetitions", type=int, default=3, help="of each simulation")
    parser.add_argument("--components", type=int, nargs="*", choices=TABLE_1, default=list(TABLE_1))
    parser.add_argument("--mnist-repetitions", type=int, default=12)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    if min(args.repetitions, args.mnist_repetitions) < 2:
        parser.error("a standard error needs at least 2 repetitions")
    if args.scenarios:
        print_table(
            f"Simulations: {args.rows:,} rows, means of {args.repetitions} runs ± standard error",
            ["Scenario", "Method", "Log-likelihood per row", "ARI", "Above EM", "Authors'"],
            [
                row
                for name in args.scenarios
                for row in simulation(name, args.data_dir, args.rows, args.repetitions)
            ],
        )
    if args.components:
        scores, digits = mnist_components(args.data_dir)
        print_table(
            f"MNIST: means of {args.mnist_repetitions} runs ± standard error",
            ["d", "Method", "ARI", "Paper", "Log-likelihood / 1e6", "Paper", "Above EM"],
            [
                row
                for d in args.components
                for row in mnist(scores[:, :d].copy(), digits, args.mnist_repetitions)
            ],
        )


if __name__ == "__main__":
    main()
