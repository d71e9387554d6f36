"""The report and the notebook's view of an estimator. The templates escape all that they are given."""

import base64
import os
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from admix._files import atomic_path
from admix._version import __version__
from admix.fitting import Fitted
from admix.reporting import inference_tables, narrative, verdict, wording
from admix.reporting.contrasts import contrasts, highlights, most_telling
from admix.reporting.narrative import Summary
from admix.reporting.opening import opening

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure

_CONTRASTS_SHOWN, _MOST_CELLS = 15, 20_000
_NOTEBOOK_CLUSTERS, _NOTEBOOK_COLUMNS = 12, 8


class _Image(NamedTuple):
    address: str
    width: int  # in CSS pixels


def write_report(path: str | os.PathLike[str], fitted: Fitted, summary: Summary, X: Any) -> None:
    """Write one page that needs no other file. `X`, a sample of the rows, is for the pictures."""
    is_images = fitted.schema.image_shape is not None
    found = [] if is_images else contrasts(summary)
    k = len(summary["clusters"])
    ranked = most_telling(found, summary, _CONTRASTS_SHOWN)[
        : max(_MOST_CELLS // k, _CONTRASTS_SHOWN)
    ]
    is_short = len(found) <= _CONTRASTS_SHOWN + 5
    page = _templates().get_template("report.html")
    text = page.render(
        summary=summary,
        opening=opening(summary, found),
        version=__version__,
        projection=fitted.projection,
        pictures=_pictures(fitted, summary, X),
        highlights=[highlights(found, position, 4) for position in range(k)],
        inference=inference_tables.tables(summary),
        n_contrasts=len(found),
        contrasts=found if is_short else ranked[:_CONTRASTS_SHOWN],
        more_contrasts=[] if is_short else ranked[_CONTRASTS_SHOWN:],
    )
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")


@torch.no_grad()
def estimator_html(fitted: Fitted, name: str) -> str:
    """A fragment for notebooks: how the fit went, and each component's weight and centre."""
    model, record, family = fitted.model, fitted.record, fitted.model.components
    k, weights = model.n_components, model.weights.tolist()
    names = fitted.schema.names
    columns = [i for i, name in enumerate(names) if name not in fitted.schema.levels]
    centers = np.empty((k, 0))
    if (moments := family.moments()) is None or fitted.schema.image_shape is not None:
        columns = []
    else:
        means = fitted.unprojected(moments[0])
        columns = columns[:_NOTEBOOK_COLUMNS]
        centers = means.detach().cpu().double().numpy()[:, columns]
    shown = sorted(sorted(range(k), key=lambda i: -weights[i])[:_NOTEBOOK_CLUSTERS])
    described = {**family.options(), "family": family.label, "n_components": k}
    page = _templates().get_template("estimator.html")
    return page.render(
        name=name,
        model=narrative.model_name(described),
        fitted=fitted,
        record=record,
        names=[names[i] for i in columns],
        spreads=(np.ptp(centers, axis=0) / 10).tolist(),
        rows=[(i, weights[i], centers[i].tolist()) for i in shown]
        + [(wording.NOISE, weights[-1], [None] * len(columns))] * model.has_noise,
        n_hidden=k - len(shown),
    )


def _pictures(fitted: Fitted, summary: Summary, X: Any) -> dict[str, _Image]:
    from admix.reporting.plots import curves, images, profiles, rows

    pictures = {"clusters": _embedded(rows.clusters(fitted, X))}
    if fitted.schema.image_shape is None:
        if fitted.schema.n_features > 2:
            pictures["pairs"] = _embedded(rows.pairs(fitted, X))
    elif fitted.model.components.moments() is not None:
        pictures["means"] = _embedded(images.mean_images(fitted))
    if estimates := summary.get("inference", {}).get("estimates"):
        import pandas as pd

        table = pd.DataFrame(estimates).astype({"lower": float, "upper": float})
        pictures["profile"] = _embedded(profiles.profile(table))
    if summary["n_doubtful"]:
        pictures["uncertainty"] = _embedded(rows.uncertainty(fitted, X))
    if (selection := summary["selection"]) and selection["runners_up"]:
        figure = curves.candidates(selection["table"], selection["criterion"])
        pictures["selection"] = _embedded(figure)
    if len(history := fitted.record.history) > 2 and max(history) - min(history) > curves.FLAT:
        pictures["convergence"] = _embedded(curves.convergence(fitted))
    return pictures


def _embedded(figure: "Figure") -> _Image:
    from admix.reporting.plots.canvas import rendered

    encoded = base64.b64encode(rendered(figure, "svg", dpi=160)).decode()
    return _Image(f"data:image/svg+xml;base64,{encoded}", round(104 * figure.get_figwidth()))


def _tint(effect: float) -> str:
    """Orange above the overall mean and blue below, at full strength from two deviations."""
    channels = "232,130,30" if effect > 0 else "42,114,181"
    return f"rgba({channels},{0.5 * min(abs(effect) / 2, 1):.2f})"


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("admix.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(narrative=narrative, verdict=verdict)
    environment.filters.update(
        cluster_color=wording.cluster_color,
        cluster_name=wording.cluster_name,
        counted=wording.counted,
        number=wording.number,
        percent=wording.percent,
        printable=wording.printable,
        score=wording.score,
        thousands="{:,}".format,
        tint=_tint,
    )
    return environment
