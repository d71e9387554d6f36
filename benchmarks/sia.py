"""Kasa and Rajan's timing cases, against the same fit written with torch.distributions.

    python -m benchmarks.sia [--table] [--repeats 5] [--cpu-time]

The first three contenders take 50 Adam steps on the likelihood and 50 on the penalised objective,
from one start, with covariances U Uᵀ in float64. Their final objectives show that they did the same
work. SIA's defaults and k-means are other fits, timed for scale.
"""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from sklearn.cluster import KMeans
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, kl_divergence

import admix
from admix.models.separation import separation
from benchmarks.timing import describe_machine, print_table

ROWS, STEPS, RATE, KL_WEIGHT = 100, 50, 0.01, 1.2
# Table 31, in seconds, by (K, d).
PAPER = {
    (3, 2): 7.900, (3, 5): 7.926, (3, 10): 8.037, (3, 50): 11.508,
    (5, 2): 20.571, (5, 5): 20.785, (5, 10): 21.238, (5, 50): 30.041,
}  # fmt: skip

Terms = Callable[[Tensor, Tensor, Tensor, Tensor, bool], Tensor]


def by_component(x: Tensor, logits: Tensor, loc: Tensor, root: Tensor, penalise: bool) -> Tensor:
    """The objective as the paper writes it: a distribution per component, a divergence per pair."""
    parts = [MultivariateNormal(mean, u @ u.T) for mean, u in zip(loc, root, strict=True)]
    joint = torch.stack([part.log_prob(x) for part in parts], 1) + logits.log_softmax(0)
    pairs = itertools.permutations(parts, 2) if penalise else ()
    return joint.logsumexp(1).sum() - KL_WEIGHT * sum(kl_divergence(p, q) for p, q in pairs)


def batched(x: Tensor, logits: Tensor, loc: Tensor, root: Tensor, penalise: bool) -> Tensor:
    """The same with broadcasting."""
    parts = MultivariateNormal(loc, root @ root.mT)
    value = MixtureSameFamily(Categorical(logits=logits), parts).log_prob(x).sum()
    if not penalise:
        return value
    by_row = MultivariateNormal(loc[:, None], scale_tril=parts.scale_tril[:, None])
    return value - KL_WEIGHT * kl_divergence(by_row, parts).sum()


def with_distributions(objective: Terms, x: np.ndarray, start: admix.Mixture) -> float:
    family, rows = start.components, torch.from_numpy(x)
    given = start.logits, family.get_parameter("loc"), family.get_parameter("covariance.root")
    logits, loc, root = (value.detach().clone().requires_grad_() for value in given)
    for penalise in (False, True):
        optimizer = torch.optim.Adam([logits, loc, root], lr=RATE)
        for _ in range(STEPS):
            optimizer.zero_grad()
            (-objective(rows, logits, loc, root, penalise) / len(x)).backward()
            optimizer.step()
    return objective(rows, logits, loc, root, True).item()


def with_admix(x: np.ndarray, start: admix.Mixture) -> float:
    fitted = admix.MixtureModel(
        start.n_components,
        init=start,
        solver="sia",
        solver_params={"protocol": "paper", "kl_weights": KL_WEIGHT},
        learning_rate=RATE,
        max_iter=STEPS,
        tol=0,
    ).fit(x)
    divergences = separation(fitted.model_)
    return fitted.log_likelihood_ - KL_WEIGHT * (divergences["klf"] + divergences["klb"])


def case(k: int, d: int) -> tuple[np.ndarray, admix.Mixture]:
    """Standard normal rows, with k-means means and identity covariances as the start."""
    x = np.random.default_rng(0).standard_normal((ROWS, d))
    means = KMeans(k, n_init=1, random_state=0).fit(x).cluster_centers_
    return x, admix.Mixture.gaussian([1 / k] * k, means, np.eye(d), parameterization="root")


def row(k: int, d: int, repeats: int, clock: Callable[[], float]) -> list[object]:
    x, start = case(k, d)
    fits: list[Callable[[], object]] = [
        partial(with_admix, x, start),
        partial(with_distributions, by_component, x, start),
        partial(with_distributions, batched, x, start),
        partial(admix.MixtureModel(k, solver="sia", random_state=0).fit, x),
        partial(KMeans(k, n_init=10, random_state=0).fit, x),
    ]
    objectives = [fit() for fit in fits][:3]  # also the warm-up
    seconds: list[list[float]] = [[] for _ in fits]
    for _, (fit, times) in itertools.product(range(repeats), zip(fits, seconds, strict=True)):
        began = clock()
        fit()
        times.append(clock() - began)
    ours, plain, broadcast, *others = map(statistics.median, seconds)
    figures = PAPER[k, d], ours, plain, ours / plain, broadcast, ours / broadcast, *others
    return [
        k,
        d,
        *(f"{value:.2f}" for value in figures),
        " / ".join(f"{v:.1f}" for v in objectives),
    ]


def print_times(
    cases: Iterable[tuple[int, int]], repeats: int, clock: Callable[[], float] = time.perf_counter
) -> None:
    header = ["K", "d", "Paper", "Paper's protocol", "Plain", "Ratio", "Batched", "Ratio"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 50 steps do not converge
        print_table(
            f"Table 31: seconds, median of {repeats} on {torch.get_num_threads()} thread(s)",
            [*header, "Defaults", "k-means", "Final objectives"],
            (row(k, d, repeats, clock) for k, d in cases),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description="Time SIA against torch.distributions.")
    parser.add_argument("--table", action="store_true", help="all of Table 31, not K=5, d=50 alone")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    options = parser.parse_args()
    print(describe_machine())
    clock = time.process_time if options.cpu_time else time.perf_counter
    print_times(PAPER if options.table else [(5, 50)], options.repeats, clock)


if __name__ == "__main__":
    main()
