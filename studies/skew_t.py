"""Skew-t mixtures on the AIS athletes, and t mixtures on contaminated Gaussian clusters."""

import argparse
import copy

import numpy as np
import pandas as pd
import torch
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import admix
from admix.data.generators import t_contaminated
from admix.solvers.loop import Iteration
from benchmarks.skew import add_data_dir_argument, fit_papers_model, read_ais
from benchmarks.timing import print_table

# R's sn 2.1.0: selm with family "ST".
SN_MAXIMA = {("BMI", "LBM"): -1213.107, ("Fe", "WCC", "BMI"): -1902.676}
# Kasa and Rajan's Table 5, by degrees of freedom: SIA's ARI on one data set each.
SIA_ARI = {2: 0.76, 3: 0.79, 4: 0.78, 5: 0.82, 10: 0.87}
FRESH_FACTOR = 30


def one_component(x: pd.DataFrame) -> None:
    rows = []
    for columns, theirs in SN_MAXIMA.items():
        ours = admix.MixtureModel(1, family="skew-t").fit(x[list(columns)]).log_likelihood_
        rows.append([", ".join(columns), f"{ours:.3f}", f"{theirs:.3f}"])
    print_table("One component, q = 1: log-likelihood", ["columns", "admix", "sn"], rows)


def athletes(x: pd.DataFrame, sex: pd.Series, seeds: int) -> None:
    rows = []
    for family in ("gaussian", "t", "skew-normal", "skew-t"):
        fits = [admix.MixtureModel(2, family=family, random_state=s).fit(x) for s in range(seeds)]
        rows.append(
            [
                family,
                fits[0].n_parameters_,
                _span([fit.log_likelihood_ for fit in fits], 1),
                _span([fit.bic(x) for fit in fits], 0),
                _span([adjusted_rand_score(sex, fit.predict(x)) for fit in fits], 3),
            ]
        )
    standardized = (x - x.mean()) / x.std()
    found = [KMeans(2, n_init=10, random_state=s).fit_predict(standardized) for s in range(seeds)]
    scores = [adjusted_rand_score(sex, labels) for labels in found]
    rows.append(["k-means, standardised", "", "", "", _span(scores, 3)])
    header = ["family", "parameters", "log-likelihood", "BIC", "ARI"]
    print_table(f"The athletes' sex, with default settings and {seeds} seeds", header, rows)


def eleven_directions(x: pd.DataFrame, sex: pd.Series) -> None:
    values = torch.tensor(x.to_numpy())
    errors = []

    @torch.no_grad()
    def record_error(iteration: Iteration) -> None:
        model = iteration.model
        shares, error = model.responsibilities(values), model.components.log_prob_error(values)
        errors.append(float((shares * error).norm()))

    fit = fit_papers_model(x, callbacks=[record_error])
    changes = np.diff([*np.multiply(fit.lower_bounds_, len(x)), fit.log_likelihood_])
    fresh = copy.deepcopy(fit.model_).requires_grad_(False)
    fresh.components.n_points *= FRESH_FACTOR
    fresh.components.seed += 1
    rows = [
        ["iterations", fit.n_iter_],
        ["points per row and component at the end", int(fit.model_.components.n_points)],
        ["log-likelihood", f"{fit.log_likelihood_:.3f} ± {fit.log_likelihood_error_:.3f}"],
        [f"on {FRESH_FACTOR} times the points, fresh", f"{fresh.log_prob(values).sum():.3f}"],
        ["least change in one iteration", f"{changes.min():+.3f}"],
        ["iterations that lost more than the error", int((changes < -np.array(errors)).sum())],
        ["BIC", f"{fit.bic(x):.0f}"],
        ["ARI", f"{adjusted_rand_score(sex, fit.predict(x)):.3f}"],
    ]
    print_table("Two components with d = q = 11", ["", "value"], rows)


def contaminated(data_sets: int) -> None:
    rows = []
    for df, papers in SIA_ARI.items():
        scores = []
        for seed in range(data_sets):
            x, labels = t_contaminated(df, seed=seed)
            centres = 3.0 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
            found = [
                admix.MixtureModel(4, family="t", random_state=seed).fit_predict(x),
                admix.MixtureModel(4, random_state=seed).fit_predict(x),
                KMeans(4, n_init=10, random_state=seed).fit_predict(x),
                np.linalg.norm(x[:, None] - centres, axis=2).argmin(1),
            ]
            scores.append([adjusted_rand_score(labels, each) for each in found])
        means, spreads = np.mean(scores, 0), np.std(scores, 0)
        rows.append([df, *map("{:.3f} ({:.3f})".format, means, spreads), papers])
    header = ["df", "t", "Gaussian", "k-means", "true centres", "paper's SIA"]
    print_table(f"Contaminated clusters: mean ARI (sd) over {data_sets} data sets", header, rows)


def _span(values: list[float], digits: int) -> str:
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_dir_argument(parser)
    parser.add_argument("--seeds", type=int, default=5, help="fits of each family to the athletes")
    parser.add_argument("--data-sets", type=int, default=20, help="contaminated sets per df")
    args = parser.parse_args()
    if args.data_dir is None:
        print("The AIS tables are skipped; give --data-dir to include them.")
    else:
        x, sex = read_ais(args.data_dir)
        one_component(x)
        athletes(x, sex, args.seeds)
        eleven_directions(x, sex)
    if args.data_sets:
        contaminated(args.data_sets)


if __name__ == "__main__":
    main()
