"""The 14 covariance structures."""

import numpy as np
import pytest
import torch

from admix import GaussianMixture
from admix.models import Gaussian

# Log-likelihood and parameter count from mclust 6.0.0's `me`, started from the true labels.
MCLUST = {
    "EII": {"iris": (-401.8022, 15), "wine": (-11496.2837, 42)},
    "VII": {"iris": (-384.3141, 17), "wine": (-11183.5174, 44)},
    "EEI": {"iris": (-361.4255, 18), "wine": (-3422.7901, 54)},
    "VEI": {"iris": (-339.4687, 20), "wine": (-3387.248, 56)},
    "EVI": {"iris": (-340.0856, 24), "wine": (-3309.9787, 78)},
    "VVI": {"iris": (-306.8605, 26), "wine": (-3294.2619, 80)},
    "EEE": {"iris": (-256.354, 24), "wine": (-3171.2293, 132)},
    "VEE": {"iris": (-237.5602, 26), "wine": (-3134.0526, 134)},
    "EVE": {"iris": (-234.1402, 30), "wine": (-3040.5647, 156)},
    "VVE": {"iris": (-215.2409, 32), "wine": (-3014.8144, 158)},
    "EEV": {"iris": (-214.8504, 36), "wine": (-2920.3463, 288)},
    "VEV": {"iris": (-186.0733, 38), "wine": (-2865.2265, 290)},
    "EVV": {"iris": (-205.5359, 42), "wine": (-2843.2253, 312)},
    "VVV": {"iris": (-180.1855, 44), "wine": (-2781.2441, 314)},
}
each_structure = pytest.mark.parametrize("structure", MCLUST)


@each_structure
@pytest.mark.parametrize("name", ["iris", "wine"])
def test_em_reaches_mclust(structure, name, request):
    x, y = request.getfixturevalue(name)
    fit = GaussianMixture(3, covariance_type=structure, init=y).fit(x)
    log_likelihood, count = MCLUST[structure][name]
    assert fit.n_parameters_ == count
    assert fit.log_likelihood_ > log_likelihood - 0.01
    assert np.diff(fit.lower_bounds_).min() > -1e-10
    assert_has_structure(fit.covariances_, structure)


@each_structure
def test_adam_reaches_mclust(structure, iris):
    fit = GaussianMixture(3, covariance_type=structure, init=iris[1], solver="adam").fit(iris[0])
    assert fit.log_likelihood_ > MCLUST[structure]["iris"][0] - 0.05
    assert_has_structure(fit.covariances_, structure)


@each_structure
def test_any_raw_parameters_keep_the_structure(structure):
    family = Gaussian(3, 4, structure).double()
    generator = torch.Generator().manual_seed(0)
    for parameter in family.parameters():
        parameter.data.normal_(0, 0.5, generator=generator)
    assert_has_structure(family.covariance_matrix.detach().numpy(), structure)


def assert_has_structure(covariances, code):
    volume, shape, orientation = code
    sizes = np.exp(np.linalg.slogdet(covariances)[1] / covariances.shape[1])
    assert (np.ptp(sizes) < 1e-8 * sizes[0]) == (volume == "E")
    spectra = np.linalg.eigvalsh(covariances) / sizes[:, None]
    assert np.allclose(spectra, spectra[0], rtol=1e-6) == (shape != "V")
    assert np.allclose(spectra, 1) == (shape == "I")
    first, second = covariances[:2]
    off_diagonal = first - np.diag(np.diag(first))
    assert (off_diagonal == 0).all() == (orientation == "I")
    # Symmetric matrices commute exactly when they share their axes.
    assert np.allclose(first @ second, second @ first, rtol=1e-6) == (orientation != "V")
