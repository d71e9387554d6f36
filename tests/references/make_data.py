"""Simulates the two tables that the references are fitted to. Run it from the repository's root."""

import numpy as np
import pandas as pd

HABITS = {  # the chance of "yes" in each of three classes
    "exercise": (0.85, 0.25, 0.60),
    "vegetables": (0.90, 0.30, 0.45),
    "smoking": (0.08, 0.35, 0.75),
    "drinking": (0.20, 0.25, 0.90),
    "fast_food": (0.15, 0.80, 0.65),
    "checkups": (0.80, 0.55, 0.15),
}
SLEEP = {"short": (0.1, 0.3, 0.6), "usual": (0.7, 0.3, 0.3), "long": (0.2, 0.4, 0.1)}


def choose(rng, chances):
    return (rng.random((len(chances), 1)) > chances.cumsum(1)).sum(1)


def survey(rng, n=1200):
    age, urban = rng.integers(18, 80, n), rng.random(n) < 0.55
    odds = np.exp(np.c_[0 * age, -0.9 + 0.015 * age - 0.5 * urban, 1.2 - 0.045 * age + 0.6 * urban])
    group = choose(rng, odds / odds.sum(1, keepdims=True))
    answers = {
        name: np.where(rng.random(n) < np.take(p, group), "yes", "no") for name, p in HABITS.items()
    }
    answers["sleep"] = np.take(list(SLEEP), choose(rng, np.array(list(SLEEP.values())).T[group]))
    return (
        pd.DataFrame(answers)
        .mask(rng.random((n, len(answers))) < 0.02)
        .assign(
            age=age,
            area=np.where(urban, "urban", "rural"),
            wellbeing=rng.normal(np.take([7.2, 5.9, 6.3], group), 1.3).round(1),
        )
    )


def regressions(rng, n=500):
    x1, x2, z = rng.normal(size=(3, n)).round(3)
    is_second = rng.random(n) < 1 / (1 + np.exp(0.3 - z))
    eta = np.where(is_second, 1.5 + 0.7 * x1 - 0.3 * x2, 0.2 - 0.8 * x1 + 0.4 * x2)
    won = rng.binomial(12, 1 / (1 + np.exp(-eta)))
    measured = rng.normal(eta, np.where(is_second, 0.4, 0.7)).round(3)
    columns = {
        "measured": measured,
        "count": rng.poisson(np.exp(eta)),
        "won": won,
        "lost": 12 - won,
    }
    return pd.DataFrame({"x1": x1, "x2": x2, "z": z, **columns})


if __name__ == "__main__":
    survey(np.random.default_rng(0)).to_csv("notebooks/survey.csv", index=False)
    regressions(np.random.default_rng(1)).to_csv("tests/references/regressions.csv", index=False)
