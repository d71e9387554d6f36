"""The table of fit by number of classes."""

import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from admix.data.inputs import Input
from admix.errors import AdmixWarning, InputError
from admix.fitting import FitSpec, Fitted, arguments
from admix.fitting.diagnosis import convergence_notes
from admix.fitting.selection import listed_counts
from admix.inference.classification import classification
from admix.inference.likelihood_ratio import bootstrap_between, fits_of, searching
from admix.kernels import with_own_settings

if TYPE_CHECKING:
    import pandas as pd


@with_own_settings
def fit_table(
    data: Input,
    spec: FitSpec,
    n_components: int | Iterable[int],
    n_bootstrap: int = 0,
    random_state: Any = None,
) -> "pd.DataFrame":
    """One row for each K. With `n_bootstrap`, each is also tested against K - 1."""
    import pandas as pd

    if spec.kind.is_variational:
        raise InputError("A variational fit chooses its own K. Use admix.GaussianMixture.")
    counts, n_draws = (
        listed_counts(n_components),
        arguments.whole_number("n_bootstrap", n_bootstrap, 0),
    )
    needed = sorted({*counts, *(k - 1 for k in counts if n_draws and k > 1)})
    seed = data.source.peers.first(arguments.seed_from(random_state))
    specs = searching(spec, needed, seed)
    space, fits = fits_of(data, specs)
    rows = []
    for k in counts:
        at = needed.index(k)
        record = fits[at].record
        for message in [*record.warnings, *convergence_notes(record, spec.batch_size)]:
            warnings.warn(f"With K = {k}: {message}", AdmixWarning, stacklevel=4)
        rows.append(_figures(fits[at], data))
        if n_draws and k > 1:
            pair = slice(at - 1, at + 1)
            test = bootstrap_between(space, specs[pair], fits[pair], n_draws, seed)
            rows[-1]["p_value"] = test.p_value
    return pd.DataFrame(rows)


def _figures(fitted: Fitted, data: Input) -> dict[str, float]:
    criteria, count = fitted.scorer(data.source).criteria(), fitted.model.n_parameters
    found, k = classification(fitted, data.source), fitted.model.n_components
    return {
        "n_components": k,
        "log_likelihood": criteria.log_likelihood,
        "n_parameters": count,
        "aic": criteria.aic,
        "bic": criteria.bic,
        "sabic": count * math.log((criteria.total_weight + 2) / 24) - 2 * criteria.log_likelihood,
        "caic": criteria.bic + count,
        "icl": criteria.icl,
        "relative_entropy": found.relative_entropy,
        "smallest_class": float(found.sizes[:k].min() / found.sizes.sum()),
    }
