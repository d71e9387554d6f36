"""The workloads A to I: rows, a number of components, a covariance structure and a start."""

import argparse
import functools
import gzip
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from admix.errors import InputError

DEFAULT_DATA_DIR = Path("/usr/share/datasets/fashion-mnist")
REG_COVAR = 1e-6
DESCRIPTIONS = {
    "A": "iris-shaped, n=1e6, d=4, k=3",
    "B": "ring of clusters, n=1e6, d=2, k=14",
    "C": "Fashion-MNIST, n=70,000, 50 principal components, k=10",
    "D": "Fashion-MNIST, n=70,000, 25 principal components, k=50",
    "E": "Fashion-MNIST, n=70,000, 64 principal components, k=64, diagonal",
    "F": "heavy overlap, n=2^17, d=50, k=5",
    "G": "Fashion-MNIST, n=70,000, 25 principal components, k=32, diagonal",
    "H": "Fashion-MNIST, n=70,000, 10 principal components, k=10, diagonal",
    "I": "iris-shaped, n=1e6, d=4, k=3, diagonal",
}
_FASHION = {
    "C": (50, 10, "full"),
    "D": (25, 50, "full"),
    "E": (64, 64, "diag"),
    "G": (25, 32, "diag"),
    "H": (10, 10, "diag"),
}


@dataclass(frozen=True)
class Workload:
    """Float64 rows, and the parameters that every fitter starts from."""

    name: str
    x: np.ndarray
    covariance_type: str  # "full" or "diag"
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @property
    def k(self) -> int:
        return len(self.weights)

    @property
    def diagonal(self) -> bool:
        return self.covariance_type == "diag"

    def estimator_arguments(self, dtype: type = np.float64) -> dict[str, object]:
        """Arguments that make a ``GaussianMixture`` take plain EM steps from the start."""
        precisions = 1 / self.covariances if self.diagonal else np.linalg.inv(self.covariances)
        if not self.diagonal:
            precisions = (precisions + precisions.swapaxes(1, 2)) / 2
        return {
            "n_components": self.k,
            "covariance_type": self.covariance_type,
            "weights_init": self.weights,
            "means_init": self.means.astype(dtype),
            "precisions_init": precisions.astype(dtype),
            "reg_covar": REG_COVAR,
            "tol": 0,
        }


def add_data_dir_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data-dir",
        type=Path,
        default=DEFAULT_DATA_DIR,
        help="folder of Fashion-MNIST's *-ubyte.gz files (Debian: dataset-fashion-mnist)",
    )


def _read_fashion(data_dir: Path, kind: str, header_bytes: int) -> np.ndarray:
    paths = [data_dir / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k")]
    if not all(path.exists() for path in paths):
        raise InputError(
            f"Fashion-MNIST is not in {data_dir}. Install dataset-fashion-mnist or give --data-dir."
        )
    parts = [gzip.decompress(path.read_bytes())[header_bytes:] for path in paths]
    return np.frombuffer(b"".join(parts), np.uint8)


def fashion_labels(data_dir: Path = DEFAULT_DATA_DIR) -> np.ndarray:
    """The classes of the rows of :func:`fashion_components`."""
    return _read_fashion(data_dir, "labels-idx1", 8).astype(np.int64)


@functools.cache
def fashion_components(data_dir: Path = DEFAULT_DATA_DIR) -> np.ndarray:
    """The first 64 principal components of all 70,000 images, with pixels scaled to [0, 1]."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "admix"
    cached = folder / "fashion-mnist-pca64.npy"
    if cached.exists() and data_dir == DEFAULT_DATA_DIR:
        return np.load(cached)
    pixels = _read_fashion(data_dir, "images-idx3", 16).reshape(-1, 784) / 255
    pixels -= pixels.mean(0)
    scores = pixels @ np.linalg.eigh(pixels.T @ pixels).eigenvectors[:, :-65:-1].copy()
    if data_dir == DEFAULT_DATA_DIR:
        folder.mkdir(parents=True, exist_ok=True)
        partial = cached.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, scores)
        partial.replace(cached)
    return scores


def iris_shaped(n: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from the Gaussians of the three iris species, made piecewise to spare memory."""
    from sklearn.datasets import load_iris

    rows, species = load_iris(return_X_y=True)
    x = np.empty((n, 4))
    for piece in np.array_split(x, n // 100_000 + 1):
        drawn = rng.integers(3, size=len(piece))
        for c in range(3):
            group, chosen = rows[species == c], drawn == c
            piece[chosen] = rng.multivariate_normal(group.mean(0), np.cov(group.T), chosen.sum())
    return x


def _ring(n: int, rng: np.random.Generator) -> np.ndarray:
    angle = rng.integers(14, size=n) * (2 * np.pi / 14)
    return 10 * np.column_stack([np.cos(angle), np.sin(angle)]) + rng.standard_normal((n, 2))


def _overlapping(n: int, rng: np.random.Generator) -> np.ndarray:
    centres = 0.1 * rng.standard_normal((5, 50))
    return centres[rng.integers(5, size=n)] + rng.standard_normal((n, 50))


def _start(x: np.ndarray, k: int, diagonal: bool, rng: np.random.Generator) -> list[np.ndarray]:
    """Weights, means and covariances of the cells of k random rows, after three Lloyd steps."""
    sample = x[:70_000]
    means = sample[rng.choice(len(sample), k, replace=False)]
    for _ in range(4):
        cell = (sample @ means.T - 0.5 * (means**2).sum(1)).argmax(1)
        cells = [sample[cell == c] for c in range(k)]
        means = np.stack([rows.mean(0) for rows in cells])
    covariances = np.stack([np.cov(rows.T, bias=True) for rows in cells])
    covariances += REG_COVAR * np.eye(x.shape[1])
    if diagonal:
        covariances = covariances.diagonal(axis1=1, axis2=2).copy()
    return [np.bincount(cell) / len(cell), means, covariances]


def load(name: str, data_dir: Path = DEFAULT_DATA_DIR, row_factor: float = 1.0) -> Workload:
    """Build a workload. ``row_factor`` scales its rows; Fashion-MNIST can only shrink."""
    rng = np.random.default_rng(0)
    if name in _FASHION:
        d, k, structure = _FASHION[name]
        x = np.ascontiguousarray(fashion_components(data_dir)[: round(70_000 * row_factor), :d])
    else:
        generate, n, k, structure = {
            "A": (iris_shaped, 10**6, 3, "full"),
            "B": (_ring, 10**6, 14, "full"),
            "F": (_overlapping, 2**17, 5, "full"),
            "I": (iris_shaped, 10**6, 3, "diag"),
        }[name]
        x = generate(round(n * row_factor), rng)
    return Workload(name, x, structure, *_start(x, k, structure == "diag", rng))
