"""How sharply a model tells its classes apart."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from admix.data.source import Source
from admix.fitting import Fitted
from admix.kernels import with_own_settings
from admix.models.statistics import sum_together
from admix.passes.scores import Scorer

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_CELLS = 2**20


class Classification(NamedTuple):
    """Weighted sums over all processes' rows. A noise component counts as the last class."""

    joint: Tensor  # (k, k): the probabilities of each class [t] in the rows assigned to [s], [s, t]
    entropy: float

    @property
    def sizes(self) -> Tensor:
        return self.joint.sum(1)

    @property
    def relative_entropy(self) -> float:
        """1 for certain classes, 0 for guesses; NaN for one class."""
        most = float(self.joint.sum()) * math.log(len(self.joint))
        return 1 - self.entropy / most if most else math.nan

    def table(self, n_components: int) -> "pd.DataFrame":
        import pandas as pd

        names = [*range(n_components), -1][: len(self.joint)]
        table = pd.DataFrame((self.joint / self.sizes[:, None]).numpy(), names, names)
        return table.rename_axis(index="assigned", columns="class")


def posteriors(fitted: Fitted, source: Source) -> Iterator[tuple[Tensor, Tensor]]:
    """Chunks of posterior probabilities `(n, k)` and row weights, in float64 on the CPU."""
    scorer = Scorer(fitted.model, fitted.projected(source))
    for rows, missing in scorer.chunks(max(_CHUNK_CELLS // fitted.model.n_components, 1)):
        yield scorer.memberships(rows, missing).double().cpu(), rows.weights().cpu()


@with_own_settings
def classification(fitted: Fitted, source: Source) -> Classification:
    k = len(fitted.model.logits)
    joint, entropy = torch.zeros(k, k).double(), torch.zeros(()).double()
    for shares, weight in posteriors(fitted, source):
        joint.index_add_(0, shares.argmax(1), shares * weight[:, None])
        entropy += weight @ torch.special.entr(shares).sum(1)
    joint, entropy = sum_together(source.peers, [joint, entropy])
    return Classification(joint, float(entropy))
