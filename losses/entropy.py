"""A data term that favours clear-cut clusters.

python train.py data.csv -k 3 --loss nll --loss losses/entropy.py:0.5
"""

from torch import Tensor

from admix.losses import Loss
from admix.models import Mixture


class Entropy(Loss):
    """The entropy of each row's memberships, summed over rows.

    `NLL() + Entropy()` is the negative of the expected classification likelihood, on which ICL rests.
    """

    def forward(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        log_share = model.joint_log_prob(x).log_softmax(1).clamp_min(-1e4)  # 0 log 0 = 0
        entropy = -(log_share.exp() * log_share).sum(1)
        return entropy.sum() if weight is None else (entropy * weight).sum()
