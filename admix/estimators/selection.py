"""`admix.select`: a search that returns an estimator and a table."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from admix.errors import AdmixWarning, InputError
from admix.estimators.base import Estimator, warn_of
from admix.estimators.loading import estimator_for
from admix.estimators.predictor import refuse_sparse
from admix.fitting import FitSpec, read
from admix.fitting.candidates import FIGURES
from admix.fitting.selection import COLUMNS, choose
from admix.kernels import with_own_settings
from admix.reporting.progress import SearchProgress

if TYPE_CHECKING:
    import pandas as pd

_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Selection:
    """`best` is the fitted winner. `table` has a row per candidate, best first."""

    best: Estimator
    table: "pd.DataFrame"
    criterion: str
    reason: str

    def __repr__(self) -> str:
        return f"{self.reason}\n{self.table.head()}"


@with_own_settings
def select(
    X: Any,
    n_components: int | Iterable[int] | None = None,
    *,
    covariance_type: str | Sequence[str] | None = None,
    family: Any = "gaussian",
    criterion: str = "auto",
    sample_weight: Any = None,
    known_labels: Any = None,
    covariates: Any = None,
    progress: Callable[[str], object] | None = None,
    **arguments: Any,
) -> Selection:
    """Fit candidates and keep the one with the lowest "bic", "aic", "icl" or "mpkl".

    "auto" is BIC, except that ICL chooses among those within 10 of the lowest BIC.

    `n_components`, `covariance_type` and `family` each take one value or several. By default the
    search goes from 1 to 9 components, and on while the best is near the end, over all 14 Gaussian
    structures. Other arguments go to the estimators.

    A long search shows its progress on standard error, or else tells `progress` each candidate's
    name. After Ctrl-C it warns, and returns the best so far.
    """
    import pandas as pd

    for name in {"init", "checkpoint", "resume", "warm_start"} & set(arguments):
        raise InputError(f"{name} belongs to a single fit. Leave it out of a search.")
    families = list(family) if isinstance(family, list | tuple) else [family]
    shared = FitSpec.of(**arguments)
    first = shared.replace(family=families[0])
    data = read(X, first, sample_weight, known_labels, None, covariates)
    if first.as_estimator()[0] == "GaussianMixture":
        refuse_sparse(data.source)
    with SearchProgress(_QUIET_SECONDS) as bar:
        watch = bar.watch if progress is None else lambda candidate, *_: progress(candidate.label)
        choice = choose(data, shared, n_components, families, covariance_type, criterion, watch)
    warn_of(choice.fitted, choice.spec)
    for message in choice.warnings:
        warnings.warn(message, AdmixWarning, stacklevel=2)
    table = pd.DataFrame(choice.rows, columns=COLUMNS).astype(dict.fromkeys(FIGURES, float))
    best = estimator_for(choice.fitted, *choice.spec.as_estimator())
    return Selection(best, table.astype({"n_parameters": "Int64"}), choice.criterion, choice.reason)
