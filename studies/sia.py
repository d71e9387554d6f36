"""Kasa and Rajan's tables: their figures, their protocol, admix's defaults and k-means.

    python -m studies.sia [--data-dir DIR] [--tables pinwheel 5 6 7 8 9 11 12 31]

DIR holds abalone.csv, urban_land_cover.csv and lusc_rnaseq.csv, each with a `label` column.
Draws use the seeds 0, 1, ...; the defaults were developed on seeds from 1000 up.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.preprocessing import scale

import admix
from admix.data import generators
from admix.models.separation import separation
from benchmarks import sia as timing
from benchmarks.timing import print_table

Generate = Callable[..., tuple[np.ndarray, np.ndarray]]

GAUSSIAN: dict[str, Any] = {"solver": "sia"}
GAUSSIAN_HD: dict[str, Any] = {"solver": "sia-hd"}
FACTOR_HD: dict[str, Any] = {"solver": "sia-hd", "family": "factor", "family_params": {"q": 2}}
SPHERICAL_HD: dict[str, Any] = {
    "solver": "sia-hd",
    "family_params": {"covariance_type": "spherical"},
}
COSTLY_DRAWS = 2  # the most for the paper's protocol in high dimensions


class Case(NamedTuple):
    name: str
    generate: Generate
    paper: float
    paper_sd: float | None
    draws: int
    model: dict[str, Any] = GAUSSIAN


def by_default(x: np.ndarray, k: int, model: dict[str, Any]) -> admix.MixtureModel:
    return admix.MixtureModel(k, random_state=0, **model).fit(x)


def as_published(x: np.ndarray, k: int, model: dict[str, Any]) -> admix.MixtureModel:
    options = {"family_params": {"parameterization": "root"}, **model}
    return by_default(x, k, {**options, "solver_params": {"protocol": "paper"}})


def k_means(x: np.ndarray, k: int) -> np.ndarray:
    return KMeans(k, n_init=10, random_state=0).fit_predict(x)


def summary(values: list[float]) -> str:
    spread = f" ({np.std(values, ddof=1):.3f})" if len(values) > 1 else ""
    return f"{np.mean(values):.3f}{spread}"


def ari_row(case: Case) -> list[object]:
    scores: dict[str, list[float]] = {name: [] for name in ("paper", "own", "raw", "scaled", "em")}
    is_wide, largest = case.model is not GAUSSIAN, 0.0
    for seed in range(case.draws):
        x, labels = case.generate(seed=seed)
        k = len(np.unique(labels))
        fitted = by_default(x, k, case.model)
        largest = max(largest, float(fitted.weights_.max()))
        found = {"own": fitted.predict(x), "raw": k_means(x, k), "scaled": k_means(scale(x), k)}
        if seed < COSTLY_DRAWS or not is_wide:
            found["paper"] = as_published(x, k, case.model).predict(x)
        if not is_wide:
            found["em"] = by_default(x, k, {}).predict(x)
        for name, clusters in found.items():
            scores[name].append(adjusted_rand_score(labels, clusters))
    published = f"{case.paper:.3f}" + (
        f" ({case.paper_sd:.3f})" if case.paper_sd is not None else ""
    )
    short = case.paper - (case.paper_sd or 0) - np.mean(scores["own"])
    cells = [summary(values) if values else "" for values in scores.values()]
    shortfall = f"{short:.3f}" if short >= 0.0005 else ""
    return [case.name, case.draws, published, *cells, f"{largest:.2f}", shortfall]


def ari_table(title: str, cases: list[Case]) -> None:
    header = [
        "Case",
        "Draws",
        "Paper",
        "Paper's protocol",
        "Defaults",
        "k-means",
        "k-means, scaled",
    ]
    print_table(title, [*header, "EM", "Largest weight", "Short by"], map(ari_row, cases))


def pinwheel() -> None:
    ari_table(
        "Figure 6: pinwheel", [Case("r = 0.3, t = 0.05", generators.pinwheel, 0.96, None, 20)]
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
    ari_table(
        "Table 5: t-contaminated",
        [
            Case(f"df = {df}", partial(generators.t_contaminated, df), paper[df][-1], None, 10)
            for df in paper
        ],
    )

    def row(df: int) -> list[object]:
        x = generators.t_contaminated(df, seed=0)[0]
        fits = as_published(x, 4, GAUSSIAN), by_default(x, 4, GAUSSIAN)
        ours = [(fit.log_likelihood_, *separation(fit.model_).values()) for fit in fits]
        return [df, *(" / ".join(f"{v:.1f}" for v in own) for own in (paper[df][:-1], *ours))]

    title = "Table 5, first draw: log-likelihood / KLF / KLB / MPKL"
    print_table(title, ["df", "Paper", "Paper's protocol", "Defaults"], map(row, paper))


def table_6() -> None:
    paper = {3: (0.517, 0.091), 4: (0.812, 0.093), 5: (0.969, 0.039), 7: (0.994, 0.007)}
    cases = [Case(f"λ = {s}", partial(generators.cubed, s), *paper[s], 4) for s in paper]
    ari_table("Table 6: cubed", cases)


def table_7() -> None:
    paper = {100: (0.123, 0.157), 50: (0.195, 0.247), 20: (0.224, 0.286)}
    cases = [
        Case(f"N₂ = {n}", partial(generators.unbalanced, (100, n)), *paper[n], 15) for n in paper
    ]
    ari_table("Table 7: unbalanced", cases)


def table_8() -> None:
    full = {200: (0.801, 0.058), 100: (0.517, 0.131), 50: (0.333, 0.168), 10: (0.046, 0.045)}
    factor = {200: (0.753, 0.086), 100: (0.330, 0.114), 50: (0.250, 0.180), 10: (0.015, 0.030)}
    sparse = generators.sparse_high_dimensional
    cases = [Case(f"100/{d}", partial(sparse, d), *full[d], 10, GAUSSIAN_HD) for d in full]
    cases += [
        Case(f"100/{d}, factor", partial(sparse, d), *factor[d], 3, FACTOR_HD) for d in factor
    ]
    ari_table("Table 8: n/p", cases)


def table_9() -> None:
    paper = {200: (0.1825, 0.210), 100: (0.256, 0.241), 50: (0.108, 0.140)}
    generate = generators.random_covariances
    cases = [Case(f"100/{d}", partial(generate, d), *paper[d], 6, GAUSSIAN_HD) for d in paper]
    ari_table("Table 9: random covariances", cases)


def table_11() -> None:
    paper, sizes = {1: "10 / 0 / 0", 5: "1 / 7 / 2", 10: "1 / 8 / 1"}, (3, 4, 5)

    def criteria(
        fit: Callable[..., Any], model: dict[str, Any], x: np.ndarray, k: int
    ) -> list[float]:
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
            tally(shift, COSTLY_DRAWS, partial(criteria, as_published, GAUSSIAN_HD))[0],
            *tally(shift, 6, partial(criteria, by_default, GAUSSIAN_HD)),
            tally(shift, 4, partial(criteria, by_default, SPHERICAL_HD))[0],
            *tally(shift, 6, lambda x, k: [-silhouette_score(x, k_means(x, k))]),
        ]

    header = ["λ", "Paper, MPKL", "Paper's protocol, MPKL", "Defaults, MPKL", "AIC", "BIC"]
    print_table(
        "Table 11: how often K = 3 / 4 / 5 is chosen, for 4 clusters",
        [*header, "Spherical, MPKL", "k-means, silhouette"],
        map(row, paper),
    )


def table_12(data_dir: Path | None) -> None:
    ari_table("Table 12: real data", list(real_cases(data_dir)))


def real_cases(data_dir: Path | None) -> Iterator[Case]:
    def read(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
        assert data_dir is not None
        table = pd.read_csv(data_dir / f"{name}.csv")
        return table.drop(columns="label").to_numpy(float), table["label"].to_numpy()

    yield Case("Iris", lambda seed: datasets.load_iris(return_X_y=True), 0.922, None, 1)
    yield Case("Wine", lambda seed: datasets.load_wine(return_X_y=True), 0.570, None, 1)
    if data_dir is None:
        print("\nWithout --data-dir, Table 12 leaves out Abalone, Urban Land Cover and LUSC.")
        return
    yield Case("Abalone", partial(read, "abalone"), 0.128, None, 1)
    yield Case("Urban Land Cover", partial(read, "urban_land_cover"), 0.112, None, 1, GAUSSIAN_HD)
    yield Case("LUSC, factor", partial(read, "lusc_rnaseq"), 0.0228, None, 1, FACTOR_HD)


def main() -> None:
    tables: dict[str, Callable[[], None]] = {
        "pinwheel": pinwheel,
        "5": table_5,
        "6": table_6,
        "7": table_7,
        "8": table_8,
        "9": table_9,
        "11": table_11,
        "12": lambda: table_12(options.data_dir),
        "31": lambda: timing.print_times(timing.PAPER, repeats=1),
    }
    parser = argparse.ArgumentParser(description="Rerun Kasa and Rajan's tables.")
    parser.add_argument("--data-dir", type=Path)
    parser.add_argument("--tables", nargs="+", choices=list(tables), default=list(tables))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the paper's protocol stops before it converges
    for name in options.tables:
        tables[name]()


if __name__ == "__main__":
    main()
