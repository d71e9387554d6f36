"""Fits and searches of small tables, against scikit-learn, mclust and an earlier admix."""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn import datasets, mixture

import admix
from benchmarks.labelled_data import run_mclust
from benchmarks.timing import best_time, describe_machine, print_table, timed

Tables = dict[str, tuple[np.ndarray, int]]

SCIKIT_LEARNS = {"init_params": "kmeans", "tol": 1e-3, "max_iter": 100, "reg_covar": 1e-6}
MADE = ((1000, 1, 3), (5000, 10, 5), (80, 768, 4), (20_000, 26, 16))  # rows, columns, K
_MCLUST = "t <- system.time(m <- Mclust(x, verbose=FALSE))[3]; cat(t, -m$bic)"
# It runs in the earlier checkout, so it uses nothing but the public interface.
_EARLIER = """
import json, sys, time, warnings, numpy as np, admix
warnings.simplefilter("ignore")
x, k = np.load(sys.argv[1]), int(sys.argv[2])
fit = lambda: admix.GaussianMixture(k, random_state=0).fit(x).score(x)
search = lambda: admix.select(x, random_state=0).table.bic[0]
admix.GaussianMixture(2).fit(np.random.rand(20, 2))
start = time.perf_counter()
print(json.dumps([(fit if k else search)(), time.perf_counter() - start]))
"""


def tables(data_dir: Path | None) -> Tables:
    found: Tables = {"iris": (datasets.load_iris().data, 3)}
    for path in sorted(data_dir.glob("*.csv")) if data_dir else []:
        frame = pd.read_csv(path)
        k = frame.pop("label").nunique()
        found[path.stem] = np.ascontiguousarray(frame.to_numpy(float)), k
    rng = np.random.default_rng(0)
    for n, d, k in MADE:
        labels, mixing = rng.integers(k, size=n), rng.normal(size=(k, min(d, 8), d)) / 3
        shared = np.einsum("nq,nqd->nd", rng.normal(size=(n, min(d, 8))), mixing[labels])
        centres = rng.normal(size=(k, d)) * max(5 / d**0.5, 0.5)
        found[f"{n:,} x {d}"] = centres[labels] + shared + rng.normal(size=(n, d)), k
    return found


def earlier(checkout: Path | None, x: np.ndarray, k: int) -> list[float]:
    """The score of its default fit, or with k = 0 the BIC of its search; and the seconds."""
    if checkout is None:
        return [np.nan, np.nan]
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "x.npy"), x)
        command = [sys.executable, "-c", _EARLIER, str(file), str(k)]
        return list(json.loads(subprocess.check_output(command, cwd=checkout)))


def fits(found: Tables, args: argparse.Namespace) -> None:
    rows, has_cells = [], []
    for x, k in found.values():
        models = (
            mixture.GaussianMixture(k, random_state=0),
            admix.GaussianMixture(k, random_state=0),
            admix.GaussianMixture(k, random_state=0, **SCIKIT_LEARNS),
        )
        seconds = [best_time(lambda model=model, x=x: model.fit(x), 0.5) for model in models]
        scores = [model.score(x) for model in models[:2]]
        rows.append([*1e3 * np.array(seconds), *scores, earlier(args.earlier, x, k)[0]])
        has_cells.append("columns_in_cells" in models[1].details_)
    figures = np.array(rows)
    ratios = figures[:, 1:3] / figures[:, :1]
    cells = [
        [name + "*" * marked, *(f"{v:.1f}" for v in row[:3]), *(f"{v:.3f}" for v in row[3:])]
        for name, row, marked in zip(found, rows, has_cells, strict=True)
    ]
    cells.append(
        ["geometric mean ratio", "", *(f"{ratio:.2f}×" for ratio in gmean(ratios)), "", "", ""]
    )
    for title, own in ("mean", figures), ("mean without *", figures[~np.array(has_cells)]):
        cells.append([title, "", "", "", *(f"{v:.3f}" for v in own[:, 3:].mean(0))])
    header = [
        "Table",
        "scikit-learn, ms",
        "admix",
        "with its settings",
        "scikit-learn, per row",
        "admix",
        "earlier admix",
    ]
    print_table("Fits with K given. * marks likelihoods over cells", header, cells)


def searches(found: Tables, args: argparse.Namespace) -> None:
    rows, ratios = [], []
    for name, (x, _) in found.items():
        seconds, result = timed(lambda x=x: admix.select(x, random_state=0))
        if seconds < 1:
            seconds = min(seconds, best_time(lambda x=x: admix.select(x, random_state=0), 0.5))
        try:
            # R's start and its reading of the rows are not counted.
            runs = [run_mclust(x, _MCLUST, args.mclust_limit + 2)]
            runs += [run_mclust(x, _MCLUST) for _ in range(2 * (float(runs[0][0]) < 1))]
            theirs, mark = min(float(run[0]) for run in runs), ""
        except subprocess.TimeoutExpired:
            theirs, mark = args.mclust_limit, "over "
        except subprocess.CalledProcessError:
            theirs, mark = np.nan, "failed "
        ratios.append(theirs / seconds)
        bics = (f"{bic:.1f}" for bic in (result.table.bic[0], earlier(args.earlier, x, 0)[0]))
        name += "*" * ("columns_in_cells" in result.best.details_)
        rows.append(
            [name, f"{seconds:.3f}", f"{mark}{theirs:.3f}", f"{mark}{ratios[-1]:.1f}×", *bics]
        )
        print(*rows[-1], file=sys.stderr)
    rows.append(["geometric mean", "", "", f"{gmean(ratios, nan_policy='omit'):.1f}×", "", ""])
    header = ["Table", "admix, s", "mclust, s", "Times as fast", "BIC", "earlier admix"]
    print_table("Searches with nothing given", header, rows)


def command(found: Tables, args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        datasets.load_iris(as_frame=True).data.to_csv(Path(folder, "small.csv"), index=False)
        lines = ["-c", "import torch"], ["-m", "admix", "fit", "small.csv", "-k", "3"]

        def seconds(line: list[str]) -> float:
            quiet = {"cwd": folder, "check": True, "capture_output": True}
            return timed(lambda: subprocess.run([sys.executable, *line], **quiet))[0]

        torch_alone, whole = np.median(
            [[seconds(line) for line in lines] for _ in range(9)], axis=0
        )
    row = [f"{whole:.2f}", f"{torch_alone:.2f}", f"{whole / torch_alone:.2f}×"]
    print_table(
        "A whole command", ["admix fit small.csv -k 3, s", "import torch, s", "Ratio"], [row]
    )


PARTS = {"fits": fits, "searches": searches, "command": command}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data-dir", type=Path, help="CSV tables, each with a `label` column")
    parser.add_argument("--earlier", type=Path, help="a built checkout of another version of admix")
    parser.add_argument("--mclust-limit", type=float, default=30, help="in seconds, for each table")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe_machine())
    for part in args.parts:
        PARTS[part](tables(args.data_dir), args)


if __name__ == "__main__":
    main()
