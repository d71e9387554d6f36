"""How a mixture weighs its components."""

from torch import Tensor, nn


class Mixing(nn.Module):
    """Constant weights: the softmax of the mixture's logits.

    The logits stay with the mixture, since every kind of mixing has overall shares, and files name
    them there. A kind with parameters of its own, such as a posterior or a gate, holds those here.
    `mass` is each component's summed memberships, with the noise component's last.
    """

    def log_weights(self, logits: Tensor) -> Tensor:
        """What the E-step adds to the components' log densities."""
        return logits.log_softmax(-1)

    def update(self, logits: Tensor, mass: Tensor, total: Tensor) -> None:
        """The M-step, in place."""
        logits.copy_((mass / total).clamp_min(1e-30).log())

    def expected_log_prob(self, logits: Tensor, mass: Tensor) -> Tensor:
        return mass @ self.log_weights(logits).double()

    def n_parameters(self, logits: Tensor) -> int:
        return logits.shape[-1] - 1

    def log_normalizer(self) -> Tensor:
        """Of the posterior, if it is one."""
        raise NotImplementedError
