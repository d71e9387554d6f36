"""How unlike one another a mixture's components are."""

import torch

from admix.models.mixture import Mixture


@torch.no_grad()
def separation(model: Mixture) -> dict[str, float]:
    """Kasa and Rajan's "klf", "klb" and "mpkl", for a family that defines `pairwise_kl`.

    KLF sums KL(i || j) over i < j, and KLB over i > j. MPKL is the largest
    |KL(i || j) - KL(j || i)|: zero for equal covariances, and so for one component.
    """
    kl = model.components.pairwise_kl().double()
    return {
        "klf": float(kl.triu(1).sum()),
        "klb": float(kl.tril(-1).sum()),
        "mpkl": float((kl - kl.T).abs().max()),
    }


@torch.no_grad()
def dominating_component(model: Mixture) -> int | None:
    """The component with the least determinant, if its weight is nearer to 1 than to 1/k."""
    k = model.n_components
    narrowest = int(model.components.log_det().argmin())
    weight = float(model.logits[:k].softmax(0)[narrowest])
    return narrowest if weight > (1 + 1 / k) / 2 else None
