"""Other libraries' EM behind one interface: from a workload's start, take so many iterations."""

import contextlib
import functools
import importlib.metadata
import logging
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.timing import timed
from benchmarks.workloads import REG_COVAR, Workload

DRIVERS = Path(__file__).parent / "drivers"


class Outcome(NamedTuple):
    seconds: float
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


Fit = Callable[[int], Outcome]
Settings = Iterator[dict[str, Fit]]
"""A peer yields, once, a way to fit for each setting worth trying; then it cleans up."""


class MissingPeer(Exception):
    """The peer is not installed."""


def _require(distribution: str) -> None:
    try:
        importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        raise MissingPeer(f"pip install {distribution}") from None


def fit_estimator(estimator: object, x: np.ndarray) -> Outcome:
    """Time anything with scikit-learn's interface."""
    seconds, model = timed(lambda: estimator.fit(x))  # type: ignore[attr-defined]
    return Outcome(seconds, model.weights_, model.means_, model.covariances_)


@contextlib.contextmanager
def scikit_learn(w: Workload, threads: int) -> Settings:
    from sklearn.mixture import GaussianMixture
    from threadpoolctl import threadpool_limits

    def fit(blas_threads: int, iterations: int) -> Outcome:
        estimator = GaussianMixture(**w.estimator_arguments(), max_iter=iterations)
        with threadpool_limits(blas_threads, user_api="blas"):
            return fit_estimator(estimator, w.x)

    yield {f"BLAS threads: {count}": functools.partial(fit, count) for count in {1, threads}}


@contextlib.contextmanager
def gmmx(w: Workload, threads: int) -> Settings:
    _require("gmmx")
    import jax

    jax.config.update("jax_platforms", "cpu")
    from gmmx import EMFitter, GaussianMixtureModelJax

    x, *parameters = (
        jax.numpy.asarray(values, np.float32) for values in (w.x, w.means, w.covariances, w.weights)
    )
    start = GaussianMixtureModelJax.from_squeezed(*parameters, w.covariance_type)

    @functools.cache
    def compiled(iterations: int) -> Callable:
        fitter = EMFitter(max_iter=iterations, tol=0.0, reg_covar=REG_COVAR)
        return jax.jit(lambda x, start: fitter.fit(x, start).gmm).lower(x, start).compile()

    def fit(iterations: int) -> Outcome:
        run = compiled(iterations)
        seconds, model = timed(lambda: jax.block_until_ready(run(x, start)))
        covariances = np.asarray(model.covariances.values).reshape(w.covariances.shape)
        return Outcome(seconds, model.weights_numpy, model.means_numpy, covariances)

    yield {"float32, since it refuses float64; compiled beforehand": fit}


@contextlib.contextmanager
def pomegranate(w: Workload, threads: int) -> Settings:
    _require("pomegranate")
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    def fit(batch_rows: int, iterations: int) -> Outcome:
        parts = [
            Normal(torch.tensor(mean), torch.tensor(spread), w.covariance_type, check_data=False)
            for mean, spread in zip(w.means, w.covariances, strict=True)
        ]
        model = GeneralMixtureModel(parts, torch.tensor(w.weights), check_data=False).double()

        def iterate() -> None:
            for _ in range(iterations):
                for batch in torch.from_numpy(w.x).split(batch_rows):
                    model.summarize(batch)
                model.from_summaries()

        seconds, _ = timed(iterate)
        means, covariances = np.stack([p.means for p in parts]), np.stack([p.covs for p in parts])
        return Outcome(seconds, model.priors.numpy(), means, covariances)

    sizes = {"one batch": len(w.x), "batches of 1 MiB": 2**17 // w.x.shape[1]}
    yield {setting: functools.partial(fit, rows) for setting, rows in sizes.items()}


@contextlib.contextmanager
def torchgmm(w: Workload, threads: int) -> Settings:
    _require("torchgmm")
    from torchgmm.base.data import DataLoader, collate_tensor, dataset_from_tensors
    from torchgmm.bayes import gmm
    from torchgmm.bayes.core import cholesky_precision, covariance
    from torchgmm.bayes.gmm.lightning_module import GaussianMixtureLightningModule

    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch"):
        logging.getLogger(name).setLevel(logging.ERROR)
    loader = DataLoader(dataset_from_tensors(w.x), batch_size=len(w.x), collate_fn=collate_tensor)
    options = {"precision": 64, "accelerator": "cpu", "enable_progress_bar": False}

    # Its estimator takes no starting covariances, so this runs the estimator's last stage alone.
    def fit(iterations: int) -> Outcome:
        config = gmm.GaussianMixtureModelConfig(w.k, w.x.shape[1], w.covariance_type)
        model = gmm.GaussianMixtureModel(config).double()
        model.component_probs.copy_(torch.tensor(w.weights))
        model.means.copy_(torch.tensor(w.means))
        factors = cholesky_precision(torch.tensor(w.covariances), w.covariance_type)
        model.precisions_cholesky.copy_(factors)
        module = GaussianMixtureLightningModule(model, 0, REG_COVAR)
        for aggregator in (
            module.prior_aggregator,
            module.mean_aggregator,
            module.covar_aggregator,
        ):
            aggregator.set_dtype(torch.float64)
        trainer = gmm.GaussianMixture(trainer_params=options).trainer(max_epochs=iterations)
        seconds, _ = timed(lambda: trainer.fit(module, loader))
        covariances = covariance(model.precisions_cholesky, w.covariance_type).numpy()
        return Outcome(seconds, model.component_probs.numpy(), model.means.numpy(), covariances)

    yield {"one batch, one epoch per iteration": fit}


@contextlib.contextmanager
def _external(w: Workload, command: list[str], setting: str, **threads: int) -> Settings:
    environment = os.environ | {name: str(count) for name, count in threads.items()}
    with tempfile.TemporaryDirectory() as folder:
        w.x.tofile(Path(folder, "x"))
        start = np.concatenate([w.weights, w.means.ravel(), w.covariances.ravel()])
        start.tofile(Path(folder, "start"))

        def fit(iterations: int) -> Outcome:
            sizes = map(str, (*w.x.shape, w.k, int(w.diagonal), iterations))
            seconds = subprocess.check_output([*command, folder, *sizes], env=environment)
            fitted = np.fromfile(Path(folder, "fitted"))
            weights, means, covariances = np.split(fitted, [w.k, w.k + w.means.size])
            shaped = means.reshape(w.means.shape), covariances.reshape(w.covariances.shape)
            return Outcome(float(seconds), weights, *shaped)

        yield {setting: fit}


@functools.cache
def _build_armadillo() -> tempfile.TemporaryDirectory | None:
    folder = tempfile.TemporaryDirectory()
    flags = ["-std=c++17", "-O3", "-march=native", "-fopenmp", "-DARMA_NO_DEBUG"]
    output = ["-o", str(Path(folder.name, "armadillo")), "-larmadillo"]
    command = ["c++", *flags, str(DRIVERS / "armadillo.cpp"), *output]
    built = shutil.which("c++") and subprocess.run(command, capture_output=True).returncode == 0
    return folder if built else None


def armadillo(w: Workload, threads: int) -> contextlib.AbstractContextManager[dict[str, Fit]]:
    folder = _build_armadillo()
    if folder is None:
        raise MissingPeer("install a C++ compiler and libarmadillo-dev")
    command, setting = [str(Path(folder.name, "armadillo"))], "-O3 -march=native, OpenMP"
    return _external(w, command, setting, OMP_NUM_THREADS=threads, OPENBLAS_NUM_THREADS=1)


def mclust(w: Workload, threads: int) -> contextlib.AbstractContextManager[dict[str, Fit]]:
    probe = ["Rscript", "-e", "library(mclust)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise MissingPeer("install R and its mclust package")
    # It calls BLAS on one row at a time, where more threads only add overhead.
    command = ["Rscript", str(DRIVERS / "mclust.R")]
    return _external(w, command, "serial", OMP_NUM_THREADS=1, OPENBLAS_NUM_THREADS=1)


PEERS = {
    "scikit-learn": scikit_learn,
    "Armadillo": armadillo,
    "gmmx": gmmx,
    "pomegranate": pomegranate,
    "torchgmm": torchgmm,
    "mclust": mclust,
}
