"""rows + FitSpec -> fit() -> Fitted. The estimators and the command line are faces on this."""

from admix.fitting.fitted import Fitted
from admix.fitting.spec import FitSpec
from admix.fitting.training import Interrupted, fit, fit_many
from admix.fitting.workspace import Workspace, read

__all__ = ["FitSpec", "Fitted", "Interrupted", "Workspace", "fit", "fit_many", "read"]
