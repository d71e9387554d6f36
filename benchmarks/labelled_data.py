"""Public data sets with known classes."""

import subprocess
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets

DEVELOPMENT = ("iris", "wine", "ais", "abalone", "breast_cancer", "urban_land_cover")
# R expressions for the features and the classes, from the packages mclust and MASS.
HELD_OUT = {
    "diabetes": ("mclust::diabetes[-1]", "mclust::diabetes$class"),
    "banknote": ("mclust::banknote[-1]", "mclust::banknote$Status"),
    "thyroid": ("mclust::thyroid[-1]", "mclust::thyroid$Diagnosis"),
    "crabs": ("MASS::crabs[4:8]", "paste(MASS::crabs$sp, MASS::crabs$sex)"),
    "glass": ("MASS::fgl[1:9]", "MASS::fgl$type"),
    "pima": ("MASS::Pima.te[1:7]", "MASS::Pima.te$type"),
}


def load(name: str, data_dir: Path) -> tuple[np.ndarray, np.ndarray]:
    """Rows and class numbers. Files in `data_dir` are NAME.csv with a `label` column."""
    if name == "breast_cancer":
        return datasets.load_breast_cancer(return_X_y=True)
    if name in HELD_OUT:
        features, classes = HELD_OUT[name]
        text = run_r(f"write.csv(cbind({features}, label={classes}), row.names=FALSE)")
        frame = pd.read_csv(StringIO(text))
    else:
        frame = pd.read_csv(data_dir / f"{name}.csv")
    labels = pd.factorize(frame.pop("label"))[0]
    return frame.to_numpy(float), labels


def run_mclust(x: np.ndarray, call: str, timeout: float | None = None) -> list[str]:
    """The words that `call` prints, with the rows in `x`."""
    rows = pd.DataFrame(x).to_csv(index=False)
    setup = "suppressMessages(library(mclust)); set.seed(0); x <- read.csv(file('stdin'))"
    return run_r(f"{setup}; {call}", rows, timeout).split()


def run_r(program: str, given: str = "", timeout: float | None = None) -> str:
    command = ["Rscript", "-e", program]
    done = subprocess.run(
        command, input=given, capture_output=True, text=True, check=True, timeout=timeout
    )
    return done.stdout
