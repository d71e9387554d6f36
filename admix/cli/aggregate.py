"""admix aggregate: one model from those that sites fitted on their own rows."""

import argparse
import json
from typing import TYPE_CHECKING, Any

from admix.cli import flags
from admix.cli.messages import say, shown_warnings
from admix.cli.outputs import RunFolder
from admix.cli.plugins import open_model
from admix.errors import InputError

if TYPE_CHECKING:
    from admix.distributed.sites import Site
    from admix.fitting import Fitted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "models",
        nargs="+",
        metavar="MODEL",
        help="each site's model.safetensors, or its run folder",
    )
    add("-k", "--n-components", dest="k", type=flags.positive, help="default: as at every site")
    add(
        "--method",
        choices=["gmr", "median", "kla"],
        default="gmr",
        help="reduce the pooled components (default), pick the most central fit, or refit on draws",
    )
    add("--cost", choices=["kl", "w2"], default="kl", help="between components (default: kl)")
    add(
        "--sample-size", type=flags.positive, default=1000, metavar="N", help="kla's draws per site"
    )
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    flags.add_run_folder(parser)


def run(args: argparse.Namespace) -> None:
    folder = RunFolder.claim(args.out, ["aggregate"], overwrite=args.overwrite)
    import numpy as np

    from admix.fitting.arguments import seed_from
    from admix.fitting.model_files import Saved, save
    from admix.fitting.split_and_conquer import Recipe

    with shown_warnings() as warned:
        sites, orders, structures = zip(*map(_site, args.models), strict=True)
        _refuse_repeats(sites)
        if args.k is None and len(set(orders)) > 1:
            raise InputError(f"The sites fitted {sorted(set(orders))} components. Choose with -k.")
        options = {"covariance_type": structures[0] if len(set(structures)) == 1 else "full"}
        k = args.k or orders[0]
        recipe = Recipe(
            k, args.method, cost=args.cost, sample_size=args.sample_size, options=options
        )
        fitted = recipe.combine(sites, np.random.default_rng(seed_from(args.seed)))
    summary = {**_summary(fitted, sites), "warnings": warned}
    save(folder.model, Saved(fitted, *recipe.spec().as_estimator()))
    folder.write_summary(summary)
    for stale in {*folder.files(), *folder.events()} - {folder.model, folder.summary}:
        stale.unlink()  # They describe the model that --overwrite has just replaced.
    print(json.dumps(summary) if args.json else _described(summary))
    say(f"wrote {folder.path}; assign rows with: admix predict {folder.path} DATA")


def _site(path: str) -> tuple["Site", int, str]:
    """A saved fit, with its number of components and covariance structure."""
    from admix.distributed.sites import Site
    from admix.models import Gaussian

    fitted = open_model(path, None)
    model, schema, record = fitted.model, fitted.schema, fitted.record
    family = model.components
    if not isinstance(family, Gaussian) or model.has_noise or fitted.projection is not None:
        raise InputError(
            f"{path} is not a plain Gaussian mixture. Fit each site without --family, --noise, "
            "--categorical and --pca."
        )
    if not 0 < record.n_samples < float("inf"):
        raise InputError(f"{path} does not say how many rows it was fitted to. Fit it again.")
    converged = record.reason in ("converged", "given")
    notices = () if converged else (f"the fit had not converged ({record.reason}).",)
    site = Site(
        path, schema.n_features, schema.columns, record.n_samples, model, None, converged, notices
    )
    return site, model.n_components, family.covariance_type


def _refuse_repeats(sites: "tuple[Site, ...]") -> None:
    seen: dict[tuple[float, bytes], Site] = {}
    for site in sites:
        assert site.model is not None
        values = b"".join(p.detach().numpy().tobytes() for p in site.model.parameters())
        if (earlier := seen.setdefault((site.size, values), site)) is not site:
            raise InputError(
                f"{earlier.name} and {site.name} hold the same fit, whose rows would count twice. "
                "Name each site once."
            )


def _summary(fitted: "Fitted", sites: "tuple[Site, ...]") -> dict[str, Any]:
    model, record = fitted.model, fitted.record
    return {
        **record.details,
        "n_rows": record.n_samples,
        "columns": fitted.schema.names,
        "sites": [{"file": site.name, "n_rows": site.size} for site in sites],
        "n_components": model.n_components,
        "covariance_type": model.components.options()["covariance_type"],
        "converged": record.reason == "converged",
        "weights": model.weights.tolist(),
        "means": model.components.get_parameter("loc").tolist(),
    }


def _described(summary: dict[str, Any]) -> str:
    return (
        f"{summary['n_components']} components from {len(summary['sites'])} sites with "
        f"{summary['n_rows']:,.0f} rows in all, by {summary['method']}\n"
        f"weights: {', '.join(f'{weight:.3f}' for weight in summary['weights'])}"
    )
