"""Coverage of intervals, the level of the test for K, and the bias that three steps remove."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed

import admix
from benchmarks.timing import print_table

N, WEIGHTS = 500, np.array([0.4, 0.6])
MEANS = np.array([[0.0, 0.0], [3.0, 1.5]])
COVARIANCES = np.array([[[1.0, 0.3], [0.3, 0.8]], [[0.7, -0.2], [-0.2, 1.2]]])
CHANCES = np.array([[0.15, 0.2, 0.3, 0.25, 0.4, 0.2], [0.8, 0.7, 0.85, 0.6, 0.75, 0.8]])
LINES, SCALES = np.array([[1.0, -1.0], [2.0, 1.0]]), np.array([0.6, 0.9])
SLOPE, DIFFERENCE, TEST_DRAWS = 1.0, 1.0, 19

# Each gives a fit's table, and the true values `(k, m)` of each parameter. The last one's last
# value is lower in component 0, which is how the fit's components are matched to the truth's.
Case = tuple[pd.DataFrame, dict[str, np.ndarray]]


def classes(rng: np.random.Generator) -> np.ndarray:
    return rng.choice(2, N, p=WEIGHTS)


def answers(rng: np.random.Generator, group: np.ndarray) -> np.ndarray:
    return (rng.random((len(group), CHANCES.shape[1])) < CHANCES[group]).astype(float)


def gaussian(rng: np.random.Generator, method: str) -> Case:
    group = classes(rng)
    noise = np.linalg.cholesky(COVARIANCES)[group] @ rng.normal(size=(N, 2, 1))
    x = MEANS[group] + noise[..., 0]
    table = admix.GaussianMixture(2, random_state=0).fit(x).standard_errors(x, method=method)
    variances = COVARIANCES.diagonal(axis1=1, axis2=2)
    return table, {"variance": variances, "covariance": COVARIANCES[:, 0, 1:], "mean": MEANS}


def latent_class(rng: np.random.Generator, method: str) -> Case:
    x = answers(rng, classes(rng))
    fit = admix.MixtureModel(2, family="bernoulli", random_state=0).fit(x)
    return fit.standard_errors(x, method=method), {"probability": CHANCES}


def regression(rng: np.random.Generator, method: str) -> Case:
    group, x = classes(rng), rng.normal(size=(N, 1))
    y = rng.normal(LINES[group, 0] + LINES[group, 1] * x[:, 0], SCALES[group])
    table = admix.MixtureRegressor(2, random_state=0).fit(x, y).standard_errors(x, y, method=method)
    return table, {"scale": SCALES[:, None], "coefficient": LINES}


def covered(case: Callable[..., Case], method: str, rng: np.random.Generator) -> np.ndarray:
    """A parameter without an interval counts as missed."""
    table, truth = case(rng, method)
    last = table[table.parameter == list(truth)[-1]].groupby("component").estimate.last()
    found = []
    for parameter, values in {"weight": WEIGHTS[:, None], **truth}.items():
        ends = table[table.parameter == parameter][["lower", "upper"]].to_numpy()
        lower, upper = ends.reshape(2, -1, 2)[last.argsort()].transpose(2, 0, 1)
        found += list(((lower <= values) & (values <= upper)).flat)
    return np.array(found)


def null_p_value(name: str, rng: np.random.Generator) -> float:
    if name == "Gaussian, 2 against 1":
        model, x = admix.GaussianMixture(2), rng.multivariate_normal(MEANS[0], COVARIANCES[0], 200)
    else:
        model, x = admix.MixtureModel(3, family="bernoulli"), answers(rng, classes(rng))
    return admix.likelihood_ratio_test(model, x, TEST_DRAWS, rng).p_value


def three_steps(rng: np.random.Generator) -> list[list[float]]:
    """For each method: the slope and whether its interval covers, then the same for a class's mean."""
    z = rng.normal(size=2 * N)
    group = (rng.random(2 * N) < 1 / (1 + np.exp(-SLOPE * z))).astype(int)
    x, y = answers(rng, group), rng.normal(DIFFERENCE * group)
    fit = admix.MixtureModel(2, family="bernoulli", random_state=0).fit(x)
    high, found = int(fit.model_.components.probs.mean(1).argmax()), []
    for method in "none", "bch", "ml":
        table = admix.three_step(fit, x, z, y, method=method)
        figures = table[["estimate", "lower", "upper"]].to_numpy()
        slope, mean = figures[3] if high else -figures[3, [0, 2, 1]], figures[4 + high]
        hits = slope[1] <= SLOPE <= slope[2], mean[1] <= DIFFERENCE <= mean[2]
        found.append([slope[0], hits[0], mean[0], hits[1]])
    return found


def repeated(work: Callable[[np.random.Generator], object], draws: int) -> np.ndarray:
    def quietly(seed: int) -> object:
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        return work(np.random.default_rng(seed))

    return np.array(Parallel(n_jobs=-1)(delayed(quietly)(seed) for seed in range(draws)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws, rows = parser.parse_args().draws, []
    for case in gaussian, latent_class, regression:
        for method in "information", "sandwich":
            shares = repeated(partial(covered, case, method), draws).mean(0)
            figures = (f"{value:.1%}" for value in (shares.mean(), shares.min(), shares.max()))
            rows.append(
                [case.__name__.replace("_", " ").capitalize(), method, len(shares), *figures]
            )
    print_table("Coverage", ["Mixture", "Method", "Parameters", "Mean", "Least", "Most"], rows)

    rows = []
    for name in "Gaussian, 2 against 1", "Latent classes, 3 against 2":
        p_values = repeated(partial(null_p_value, name), draws)
        rows.append(
            [name, *(f"{(p_values <= level + 1e-9).mean():.1%}" for level in (0.05, 0.1, 0.5))]
        )
    print_table("Rejections of a true null", ["Test", "At 5%", "At 10%", "At 50%"], rows)

    means = repeated(three_steps, draws).mean(0)
    rows = [
        [name, f"{slope:.3f}", f"{first:.1%}", f"{mean:.3f}", f"{second:.1%}"]
        for name, (slope, first, mean, second) in zip(("None", "BCH", "ML"), means, strict=True)
    ]
    print_table("Three steps", ["Correction", "Slope", "Covered", "Class mean", "Covered"], rows)


if __name__ == "__main__":
    main()
