"""Kasa and Rajan's tables: their figures, their protocol, admix's defaults and k-means.

    python -m studies.sia [--data-dir DIR] [--tables pinwheel 2 5 6 7 8 9 11 12 30 31]

DIR holds abalone.csv, urban_land_cover.csv and lusc_rnaseq.csv, each with a `label` column.
Draws use the seeds 0, 1, ...; the defaults were developed on seeds from 1000 up.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.preprocessing import scale

import admix
from admix.data import generators
from admix.models.separation import separation
from benchmarks import sia as timing
from benchmarks.timing import print_table
from studies.sia_dominating import dominating
from studies.sia_protocols import (
    FACTOR_HD,
    GAUSSIAN,
    GAUSSIAN_HD,
    PAPER_WEIGHT,
    SPHERICAL_HD,
    Model,
    as_published,
    by_default,
    descended,
    k_means,
    penalised,
    published_start,
)

Generate = Callable[..., tuple[np.ndarray, np.ndarray]]

COSTLY_DRAWS = 2  # the most for the paper's protocol in high dimensions
COLUMNS = ("Protocol: SIA", "AD-GD", "Plain GD", "Defaults: SIA", "EM", "k-means", "Scaled")


class Case(NamedTuple):
    name: str
    generate: Generate
    paper: Sequence[float | None]  # its ARI for SIA, AD-GD and EM, as far as it gives them
    draws: int
    model: Model = GAUSSIAN


def summary(values: list[float]) -> str:
    spread = f" ({np.std(values, ddof=1):.2f})" if len(values) > 1 else ""
    return f"{np.mean(values):z.2f}{spread}"


def ari(labels: np.ndarray, found: np.ndarray) -> float:
    """Over the rows that have a class."""
    return adjusted_rand_score(labels[labels >= 0], found[labels >= 0])


def ari_row(case: Case) -> list[object]:
    scores: dict[str, list[float]] = {name: [] for name in COLUMNS}
    is_wide = case.model is not GAUSSIAN
    for seed in range(case.draws):
        x, labels = case.generate(seed=seed)
        k = len(np.unique(labels[labels >= 0]))
        fits = {"Defaults: SIA": by_default(x, k, case.model)}
        if seed < COSTLY_DRAWS or not is_wide:
            start = published_start(x, k, case.model)
            fits["Protocol: SIA"] = as_published(x, k, case.model)
            fits |= {"AD-GD": descended(x, start), "Plain GD": descended(x, start, plain=True)}
        if not is_wide:
            fits["EM"] = by_default(x, k, {})
        found = {name: fit.predict(x) for name, fit in fits.items()}
        for name, clusters in (
            found | {"k-means": k_means(x, k), "Scaled": k_means(scale(x), k)}
        ).items():
            scores[name].append(ari(labels, clusters))
    published = " / ".join("-" if value is None else f"{value:.2f}" for value in case.paper)
    return [
        case.name,
        case.draws,
        published,
        *(summary(own) if own else "" for own in scores.values()),
    ]


def ari_table(title: str, cases: list[Case]) -> None:
    print_table(title, ["Case", "Draws", "Paper: SIA / AD-GD / EM", *COLUMNS], map(ari_row, cases))


def described(fit: admix.MixtureModel) -> list[float]:
    return [fit.log_likelihood_, *separation(fit.model_).values()]


def pinwheel() -> None:
    x, labels = generators.pinwheel(seed=np.random.RandomState(0))
    at_weight = {**GAUSSIAN, "solver_params": {"kl_weights": 1.25}}
    fits = {
        ("EM", "AIC 771.9, ARI 0.625"): by_default(x, 3, {}),
        ("AD-GD", "-376; 258, 494; ARI 0.65"): descended(x, published_start(x, 3, GAUSSIAN)),
        ("SIA, w = 1.25, to convergence", "-437; 37, 36; ARI 0.96"): by_default(x, 3, at_weight),
        ("SIA, the paper's protocol", "the same"): as_published(x, 3, GAUSSIAN),
        ("SIA, defaults", "the same"): by_default(x, 3, GAUSSIAN),
    }
    rows = [
        [
            *key,
            *(f"{v:.1f}" for v in (*described(fit)[:3], fit.aic(x))),
            f"{ari(labels, fit.predict(x)):.3f}",
        ]
        for key, fit in fits.items()
    ]
    header = ["Fit", "Paper", "Log-likelihood", "KLF", "KLB", "AIC", "ARI"]
    print_table("Figures 2 and 6: the paper's pinwheel", header, rows)
    ari_table(
        "Other pinwheels", [Case("Other draws", generators.pinwheel, (0.96, 0.65, 0.625), 20)]
    )


def table_5() -> None:
    # After step two: log-likelihood, KLF, KLB, MPKL and ARI.
    paper = {
        2: (-1943.9, 36.8, 41.6, 8.8, 0.76),
        3: (-1871.0, 48.2, 46.2, 4.3, 0.79),
        4: (-1735.1, 39.6, 54.3, 3.8, 0.78),
        5: (-1694.5, 46.1, 54.6, 4.9, 0.82),
        10: (-1648.3, 56.3, 65.8, 4.2, 0.87),
    }
    before = {2: 0.57, 3: 0.37, 4: 0.75, 5: 0.79, 10: 0.87}
    ari_table(
        "Table 5: t-contaminated",
        [
            Case(
                f"df = {df}",
                partial(generators.t_contaminated, df),
                (paper[df][-1], before[df], None),
                10,
            )
            for df in paper
        ],
    )

    def row(df: int) -> list[object]:
        x = generators.t_contaminated(df, seed=0)[0]
        fits = as_published(x, 4, GAUSSIAN), by_default(x, 4, GAUSSIAN)
        ours = map(described, fits)
        return [df, *(" / ".join(f"{v:.1f}" for v in own) for own in (paper[df][:-1], *ours))]

    title = "Table 5, first draw: log-likelihood / KLF / KLB / MPKL"
    print_table(title, ["df", "Paper", "Paper's protocol", "Defaults"], map(row, paper))


def table_6() -> None:
    paper = {
        3: (0.517, 0.311, 0.162),
        4: (0.812, 0.686, 0.416),
        5: (0.969, 0.856, 0.864),
        7: (0.994, 0.997, 1),
    }
    cases = [Case(f"λ = {s}", partial(generators.cubed, s), paper[s], 10) for s in paper]
    ari_table("Table 6: cubed", cases)


def table_7() -> None:
    paper = {100: (0.123, 0.101, 0.101), 50: (0.195, 0.148, 0.150), 20: (0.224, 0.151, 0.196)}
    cases = [
        Case(f"N₂ = {n}", partial(generators.unbalanced, (100, n)), paper[n], 15) for n in paper
    ]
    ari_table("Table 7: unbalanced", cases)

    def after_em(case: Case, seed: int) -> float:
        x, labels = case.generate(seed=seed)
        fit = descended(x, by_default(x, 2, {}).model_, loss=penalised(PAPER_WEIGHT, det=False))
        return ari(labels, fit.predict(x))

    rows = [
        [case.name, summary([after_em(case, seed) for seed in range(case.draws)])] for case in cases
    ]
    print_table("Table 7: the paper's step two, from admix's EM fit", ["Case", "ARI"], rows)


def table_8() -> None:
    full = {
        200: (0.801, 0.738, None),
        100: (0.517, 0.474, None),
        50: (0.333, 0.239, None),
        10: (0.046, 0.046, 0.028),
    }
    factor = {
        200: (0.753, 0.523, None),
        100: (0.330, 0.275, None),
        50: (0.250, 0.124, 0.098),
        10: (0.015, 0.018, 0.006),
    }
    sparse = generators.sparse_high_dimensional
    cases = [Case(f"100/{d}", partial(sparse, d), full[d], 10, GAUSSIAN_HD) for d in full]
    cases += [Case(f"100/{d}, factor", partial(sparse, d), factor[d], 3, FACTOR_HD) for d in factor]
    ari_table("Table 8: n/p", cases)


def table_9() -> None:
    paper = {200: (0.1825, 0.079, None), 100: (0.256, 0.124, None), 50: (0.108, 0.108, None)}
    generate = generators.random_covariances
    cases = [Case(f"100/{d}", partial(generate, d), paper[d], 6, GAUSSIAN_HD) for d in paper]
    ari_table("Table 9: random covariances", cases)


def by_plain_ascent(x: np.ndarray, k: int, model: Model) -> admix.MixtureModel:
    """Ten small steps in each of SIA-HD's two, with settings that were sought to match Table 11."""
    first = descended(x, published_start(x, k, model), 10, plain=True)
    return descended(x, first.model_, 10, plain=True, loss=penalised(0.05, det=True))


def table_11() -> None:
    paper, sizes = {1: "10 / 0 / 0", 5: "1 / 7 / 2", 10: "1 / 8 / 1"}, (3, 4, 5)

    def criteria(fit: Callable[..., Any], model: Model, x: np.ndarray, k: int) -> list[float]:
        fitted = fit(x, k, model)
        return [separation(fitted.model_)["mpkl"], fitted.aic(x), fitted.bic(x)]

    def tally(shift: int, draws: int, judge: Callable[[np.ndarray, int], list[float]]) -> list[str]:
        samples = [generators.shifted_blocks(shift, seed=seed)[0] for seed in range(draws)]
        chosen = np.argmin([[judge(x, k) for k in sizes] for x in samples], axis=1)
        return [" / ".join(map(str, np.bincount(own, minlength=len(sizes)))) for own in chosen.T]

    def row(shift: int) -> list[object]:
        return [
            shift,
            paper[shift],
            tally(shift, 10, partial(criteria, as_published, GAUSSIAN_HD))[0],
            tally(shift, 10, partial(criteria, by_plain_ascent, GAUSSIAN_HD))[0],
            *tally(shift, 10, partial(criteria, by_default, GAUSSIAN_HD)),
            tally(shift, 10, partial(criteria, by_default, SPHERICAL_HD))[0],
            *tally(shift, 10, lambda x, k: [-silhouette_score(x, k_means(x, k))]),
        ]

    header = ["λ", "Paper", "Protocol", "Plain ascent", "Defaults", "AIC", "BIC"]
    print_table(
        "Table 11: how often K = 3 / 4 / 5 is chosen, for 4 clusters",
        [*header, "Spherical", "k-means, silhouette"],
        map(row, paper),
    )


def table_12(data_dir: Path | None) -> None:
    ari_table("Table 12: real data", list(real_cases(data_dir)))


def real_cases(data_dir: Path | None) -> Iterator[Case]:
    def read(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
        assert data_dir is not None
        table = pd.read_csv(data_dir / f"{name}.csv")
        return table.drop(columns="label").to_numpy(float), pd.factorize(table["label"])[0]

    yield Case("Iris", lambda seed: datasets.load_iris(return_X_y=True), (0.922, 0.903, 0.903), 1)
    yield Case("Wine", lambda seed: datasets.load_wine(return_X_y=True), (0.570, 0.375, 0.462), 1)
    if data_dir is None:
        print("\nWithout --data-dir, Table 12 leaves out Abalone, Urban Land Cover and LUSC.")
        return
    yield Case("Abalone", partial(read, "abalone"), (0.128, 0.089, 0.121), 1)
    yield Case(
        "Urban Land Cover", partial(read, "urban_land_cover"), (0.112, 0, None), 1, GAUSSIAN_HD
    )
    yield Case("LUSC, factor", partial(read, "lusc_rnaseq"), (0.0228, 0, None), 1, FACTOR_HD)


def table_30() -> None:
    paper = {
        10: (0.92, 0.91),
        20: (0.89, 0.87),
        30: (0.89, 0.88),
        40: (0.89, 0.87),
        50: (0.88, 0.87),
    }
    cases = [
        Case(f"{n} noise rows", partial(generators.uniform_noise, n), (*paper[n], None), 10)
        for n in paper
    ]
    ari_table("Table 30: uniform noise", cases)


def main() -> None:
    tables: dict[str, Callable[[], None]] = {
        "pinwheel": pinwheel,
        "2": lambda: dominating(options.picture),
        "5": table_5,
        "6": table_6,
        "7": table_7,
        "8": table_8,
        "9": table_9,
        "11": table_11,
        "12": lambda: table_12(options.data_dir),
        "30": table_30,
        "31": lambda: timing.print_times(timing.PAPER, repeats=1),
    }
    parser = argparse.ArgumentParser(description="Rerun Kasa and Rajan's tables.")
    parser.add_argument("--data-dir", type=Path)
    parser.add_argument("--picture", type=Path, help="where to draw the dominating component")
    parser.add_argument("--tables", nargs="+", choices=list(tables), default=list(tables))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the paper's protocol stops before it converges
    for name in options.tables:
        tables[name]()


if __name__ == "__main__":
    main()
