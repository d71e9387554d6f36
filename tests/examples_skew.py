"""Heavy-tailed and skew mixtures with known parameters."""

import torch

from admix.models import Mixture
from admix.models.skew import SkewNormal, SkewT
from admix.models.student_t import StudentT

LOC = [[-7.0, 0.0], [7.0, 5.0]]
SCALE = [[[1.0, 0.4], [0.4, 0.8]], [[0.7, -0.2], [-0.2, 1.2]]]
SKEW = [[[-2.0], [1.0]], [[1.5], [2.0]]]


def build(family, loc, scale, *, skew=None, df_values=None, **options):
    """Float64 components with these parameters."""
    components = family.from_parameters(torch.as_tensor(loc, dtype=torch.float64), scale, **options)
    if skew is not None:
        components.skew.data.copy_(torch.as_tensor(skew, dtype=torch.float64))
    if df_values is not None:
        components.df.set(df_values)
    return components


EXAMPLES = {
    "t": lambda: Mixture(build(StudentT, LOC, SCALE, df_values=[5.0, 8.0]), [0.4, 0.6]),
    "skew-normal": lambda: Mixture(build(SkewNormal, LOC, SCALE, skew=SKEW), [0.4, 0.6]),
    "skew-t": lambda: Mixture(
        build(SkewT, LOC, SCALE, skew=SKEW, df_values=[5.0, 8.0]), [0.4, 0.6]
    ),
}
