"""admix check-device: a device's results against the CPU's, and its speed."""

import argparse
import time
import warnings
from typing import TYPE_CHECKING, Any

from admix.cli import flags

if TYPE_CHECKING:
    import numpy as np

_K, _D, _FEW, _MANY = 5, 10, 2, 12
_TOLERANCES = {"float64": 1e-7, "float32": 1e-3}  # of a row's log density, relative
_CASES: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "gaussian, float32": {},
    "gaussian, diagonal": {"family_params": {"covariance_type": "diag"}},
    "gaussian, with gaps": {},
    "gaussian, by adam": {"solver": "adam"},
    **{name: {} for name in ("t", "skew-t", "factor", "poisson", "categorical")},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("device", nargs="?", default="cuda", help="default: cuda")
    parser.add_argument(
        "--rows", type=flags.positive, default=200_000, metavar="N", help="default: 200000"
    )


def run(args: argparse.Namespace) -> int:
    from admix.fitting.arguments import device_from

    device, differs = device_from(args.device), False
    print(f"{args.rows:,} rows, {_D} columns, {_K} components; milliseconds per iteration")
    print(f"{'':22}{'cpu':>9}{device!s:>9}{'Ratio':>7}  Largest difference")
    for name, options in _CASES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (expected, slow), (found, fast) = (
                _timed(name, options, args.rows, own) for own in ("cpu", device)
            )
        gap = float((abs(found - expected) / (1 + abs(expected))).max())
        agrees = gap <= _TOLERANCES[expected.dtype.name]
        differs |= not agrees
        verdict = "agrees" if agrees else "DIFFERS"
        print(
            f"{name:22}{1e3 * slow:9.1f}{1e3 * fast:9.1f}{slow / fast:7.1f}  {gap:.0e}, {verdict}",
            flush=True,
        )
    return int(differs)


def _timed(name: str, options: dict[str, Any], n: int, device: Any) -> "tuple[np.ndarray, float]":
    """The rows' log densities after a fit from a fixed start, and the seconds per iteration."""
    import numpy as np

    from admix import fitting

    rng, family = np.random.default_rng(0), name.partition(",")[0]
    labels = np.arange(n) % _K
    x = rng.normal(size=(n, _D)) + rng.normal(size=(_K, _D))[labels]
    x = abs(x).round().clip(0, 3) if family in ("poisson", "categorical") else x
    x[rng.random(x.shape) < 0.05 * ("gaps" in name)] = np.nan
    spec, seconds = (
        fitting.FitSpec(_K, family, init=labels, tol=0, random_state=0, device=device, **options),
        [],
    )
    data = fitting.read(x.astype("f4") if "float32" in name else x, spec)
    for count in _FEW, _FEW, _MANY:  # the first warms the device up
        started = time.perf_counter()
        fitted = fitting.fit(data, spec.replace(max_iter=count))
        seconds.append(time.perf_counter() - started)
    return fitted.scorer(data.source).log_densities(), max(seconds[2] - seconds[1], 1e-9) / (
        _MANY - _FEW
    )
