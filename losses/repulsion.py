"""A penalty that keeps components from sitting on one another.

python train.py data.csv -k 5 --loss nll --loss losses/repulsion.py:50
"""

from torch import Tensor

from admix.errors import InputError
from admix.losses import Loss
from admix.models import Mixture


class Repulsion(Loss):
    """exp(-distance² / 2), summed over pairs of means, in units of the pair's standard deviations.

    A pair costs 1 where its means coincide, and next to nothing beyond three standard deviations.
    """

    uses_rows = False

    def forward(self, model: Mixture, x: Tensor, weight: Tensor | None = None) -> Tensor:
        if (moments := model.components.moments()) is None:
            raise InputError(
                "Repulsion needs the components' means. Use a family that defines moments()."
            )
        means, variances = moments
        squares = (means - means[:, None]).square() / ((variances + variances[:, None]) / 2)
        return (-squares.sum(-1) / 2).exp().triu(1).sum()
