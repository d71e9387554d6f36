"""`admix.MixtureClustering` against k-means, scikit-learn, HDBSCAN and Genie, and its verdicts."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import cluster, mixture
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale

import admix
from benchmarks.timing import describe_machine, peak_memory, print_table, timed

Method = Callable[[np.ndarray, int], np.ndarray]

_LOSS = 0.1  # of ARI, to the best peer
_SEEDS = {"admix, seed 1": 1, "admix, seed 2": 2}


def genie(x: np.ndarray, k: int) -> np.ndarray:
    from genieclust import Genie

    return Genie(k).fit_predict(x)


def hdbscan(x: np.ndarray, _: int) -> np.ndarray:
    """Its noise rows take their nearest neighbour's cluster."""
    labels = cluster.HDBSCAN(max(len(x) // 100, 5), copy=True).fit_predict(x)
    kept = labels >= 0
    return KNeighborsClassifier(1).fit(x[kept], labels[kept]).predict(x) if kept.any() else labels


def lowest_bic(x: np.ndarray, _: int) -> np.ndarray:
    fits = (mixture.GaussianMixture(k, random_state=0).fit(x) for k in range(1, 10))
    return min(fits, key=lambda fit: fit.bic(x)).predict(x)


# Each peer, and whether it sees a table's columns standardised.
GIVEN: dict[str, tuple[Method, bool]] = {
    "k-means": (lambda x, k: cluster.KMeans(k, n_init=10, random_state=0).fit_predict(x), True),
    "scikit-learn": (lambda x, k: mixture.GaussianMixture(k, random_state=0).fit_predict(x), False),
    "Genie": (genie, True),
}
UNKNOWN: dict[str, tuple[Method, bool]] = {
    "HDBSCAN": (hdbscan, True),
    "scikit-learn by BIC": (lowest_bic, False),
}


def labelled_sets(folder: Path) -> pd.DataFrame:
    """A row of scores per set. In the shapes, label 0 is noise: it is fitted, but not scored."""
    rows, is_shapes = {}, folder.name == "shapes"
    for position, path in enumerate(sorted(folder.glob("*.csv"))):
        frame = pd.read_csv(path)
        truth, x = frame.pop("label").to_numpy(), frame.to_numpy(float)
        scored = truth != 0 if is_shapes else np.ones(len(x), bool)
        k = len(set(truth[scored]))
        seconds, open_ended = timed(lambda x=x: admix.MixtureClustering(None, 0).fit(x))
        found = {
            "admix, K given": admix.MixtureClustering(k, 0).fit_predict(x),
            "admix": open_ended.labels_,
        }
        others = [admix.MixtureClustering(None, seed).fit_predict(x) for seed in _SEEDS.values()]
        found |= dict(zip(_SEEDS, others, strict=True))
        for name, (method, standardised) in (GIVEN | UNKNOWN).items():
            found[name] = method(scale(x) if standardised and not is_shapes else x, k)
        row = {name: adjusted_rand_score(truth[scored], own[scored]) for name, own in found.items()}
        row |= {
            "K": k,
            "found": open_ended.n_clusters_,
            "seconds": seconds,
            "held out": position % 3 == 2,
        }
        if set(open_ended.verdicts_) == {"solid"} and open_ended.n_clusters_ > 1:
            row["other seeds"] = min(adjusted_rand_score(open_ended.labels_, own) for own in others)
        rows[path.stem] = row
    return pd.DataFrame.from_dict(rows, orient="index")


def comparison(args: argparse.Namespace) -> None:
    for name in args.sets:
        table = labelled_sets(args.data_dir / name)
        methods = ["admix, K given", *GIVEN, "admix", *_SEEDS, *UNKNOWN]
        parts = {
            "all": table,
            "design": table[~table["held out"]],
            "held out": table[table["held out"]],
        }
        means = [
            [f"{part} ({len(own)})", *own[methods].mean().map("{:.3f}".format)]
            for part, own in parts.items()
        ]
        print_table(f"Mean ARI on the {name}", ["Sets", *methods], means)
        losses = [
            [
                title,
                mode,
                f"{row[ours]:.2f}",
                f"{row[list(peers)].max():.2f}",
                row[list(peers)].idxmax(),
            ]
            for title, row in table[methods].iterrows()
            for mode, ours, peers in (
                ("given", "admix, K given", GIVEN),
                ("unknown", "admix", UNKNOWN),
            )
            if row[list(peers)].max() - row[ours] > _LOSS
        ]
        print_table(
            f"Where admix loses by over {_LOSS}", ["Set", "K", "admix", "Best peer", ""], losses
        )
        solid = table["other seeds"].dropna()
        print(f"\nAll clusters solid: {len(solid)} sets. Least ARI to {len(_SEEDS)} other seeds:")
        print(solid.sort_values().round(2).to_dict())
        print(
            f"Seconds, K unknown: median {table.seconds.median():.2f}, most {table.seconds.max():.2f}."
        )
        if args.each:
            print(table.round(3).to_string())


def clouds(kind: str, rng: np.random.Generator) -> np.ndarray:
    """One draw without groups, of a random size."""
    n, d = int(np.exp(rng.uniform(np.log(50), np.log(2000)))), int(rng.integers(1, 9))
    if kind == "wide":
        n, d = int(rng.integers(30, 150)), int(rng.integers(60, 400))
    shared = rng.normal(size=(n, 1)) * rng.uniform(0, 1, d) * rng.integers(2)
    normal = shared + rng.normal(size=(n, d))
    draws = {
        "skewed": lambda: (
            np.exp(normal * rng.uniform(0.3, 1))
            if d % 2
            else rng.gamma(rng.uniform(0.7, 3), size=(n, d))
        ),
        "heavy-tailed": lambda: normal / np.sqrt(rng.chisquare(rng.uniform(2, 6), (n, 1))),
        "uniform": lambda: rng.random((n, d)),
        "counts": lambda: rng.poisson(rng.uniform(0.5, 20, d) * np.exp(shared / 3)),
        "wide": lambda: normal,
    }
    return draws[kind]()


def no_groups(args: argparse.Namespace) -> None:
    rng, kinds = (
        np.random.default_rng(args.seed),
        ("skewed", "heavy-tailed", "uniform", "counts", "wide"),
    )
    ones = [
        sum(
            admix.MixtureClustering(None, 0).fit(clouds(kind, rng)).n_clusters_ == 1
            for _ in range(20)
        )
        for kind in kinds
    ]
    print_table(
        "Draws without groups that give one cluster, of 20 each",
        [*kinds, "all"],
        [[*ones, sum(ones)]],
    )


def million(args: argparse.Namespace) -> None:
    rng, rows = np.random.default_rng(args.seed), []
    for n in 10**5, 10**6:
        truth = rng.integers(5, size=n)
        x, fit = (
            rng.normal(size=(n, 10)) + 2 * rng.normal(size=(5, 10))[truth],
            admix.MixtureClustering(None, 0),
        )
        seconds, extra = timed(lambda x=x, fit=fit: peak_memory(lambda: fit.fit(x)))
        rows.append(
            [
                f"{n:,}",
                f"{seconds:.1f}",
                f"{extra / 1e6:.0f}",
                f"{adjusted_rand_score(truth, fit.labels_):.3f}",
            ]
        )
    print_table("Five groups in ten columns", ["Rows", "Seconds", "Extra MB", "ARI"], rows)


PARTS = {"comparison": comparison, "no-groups": no_groups, "million": million}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--data-dir", type=Path, help="holds battery/ and shapes/: CSV with `label`"
    )
    parser.add_argument("--sets", nargs="+", default=["battery", "shapes"], help="folders in it")
    parser.add_argument("--each", action="store_true", help="print every set's scores")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated data")
    args = parser.parse_args()
    if "comparison" in args.parts and args.data_dir is None:
        parser.error("the comparison needs --data-dir")
    warnings.simplefilter("ignore")
    print(describe_machine())
    for part in args.parts:
        PARTS[part](args)


if __name__ == "__main__":
    main()
