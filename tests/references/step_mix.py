"""Writes stepmix.csv, with StepMix 3.0.0. Run it from the repository's root."""

import numpy as np
import pandas as pd
from stepmix import StepMix

NEWTON = {"method": "newton-raphson", "lr": 1.0, "max_iter": 200, "tol": 1e-12}


def main():
    survey = pd.read_csv("notebooks/survey.csv")
    items = survey.iloc[:, :7].apply(lambda c: c.astype("category").cat.codes.where(c.notna()))
    urban = (survey.area == "urban").to_numpy(float)
    structures = {
        "gate": ("covariate", np.c_[survey.age / 50, urban], NEWTON),
        "mean": ("gaussian_diag", survey[["wellbeing"]].to_numpy(), {"reg_covar": 0}),
        "probability": ("bernoulli", urban[:, None], {}),
    }
    rows = []
    for method, correction in {"none": None, "bch": "BCH", "ml": "ML"}.items():
        for parameter, (structural, y, options) in structures.items():
            fit = StepMix(
                3,
                n_steps=3,
                correction=correction,
                measurement="categorical_nan",
                structural=structural,
                structural_params=options,
                n_init=3,
                abs_tol=1e-13,
                max_iter=20_000,
                random_state=0,
                verbose=0,
                progress_bar=0,
            ).fit(items.to_numpy(), y)
            found = fit.get_parameters()
            # Classes are numbered by their chance of smoking.
            order = found["measurement"]["pis"].reshape(3, 7, -1)[:, 2, 1].argsort()
            name = {"gate": "beta", "mean": "means", "probability": "pis"}[parameter]
            values = found["structural"][name][order]
            terms = {"mean": ["wellbeing"], "probability": ["area=urban"]}.get(parameter)
            if parameter == "gate":
                values, terms = (
                    (values - values[0]) / [1, 50, 1],
                    ["intercept", "age", "area=urban"],
                )
            rows += [
                (method, parameter, k, term, value)
                for k in range(3)
                for term, value in zip(terms, values[k], strict=True)
            ]
    columns = ["method", "parameter", "component", "term", "estimate"]
    pd.DataFrame(rows, columns=columns).to_csv("tests/references/stepmix.csv", index=False)


if __name__ == "__main__":
    main()
