"""The report: one HTML file that needs no other, and no script."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from .. import __version__
from .._estimators.file_model import FileModel, feature_names
from .._inference.text import as_html, visible
from .._storage.atomic import replacing
from . import figures, sections
from .facts import Facts
from .metrics import Metrics
from .plots import plot_convergence, plot_cv, plot_path

_MOST_IN_GRID = 26  # Classes in a confusion matrix of numbers.
_MOST_CLASSES = 300  # Beyond these, the page keeps to the largest.
_FEATURES_PER_CLASS = 8


def write_report(path: Path, model: FileModel, facts: Facts, metrics: Metrics) -> None:
    scores = metrics.class_scores()
    n_classes = len(scores)
    if n_classes > _MOST_CLASSES:
        scores = sorted(scores, key=lambda score: -score.rows)[:_MOST_CLASSES]
    labels = [score.label for score in scores]
    top = {str(label): best for label, best in model.summary(top=_FEATURES_PER_CLASS).top.items()}
    if len(top) > _MOST_CLASSES:
        top = {label: top[label] for label in labels if label in top}

    heat_map = None
    if n_classes > _MOST_IN_GRID:
        heat_map = figures.drawn(partial(figures.confusion_map, metrics, labels), (6.4, 5.4))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pianomlr._display", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.jinja").render(
        version=__version__,
        as_html=as_html,
        facts=facts,
        metrics=metrics,
        scores=scores,
        n_classes=n_classes,
        heat_map=heat_map,
        top=top,
        headline=sections.scores(metrics),
        model=sections.model(facts),
        mistakes=sections.mistakes(metrics, 15),
        columns=sections.columns(model._decisions) if model._decisions else None,
        inference=sections.inference(facts),
        plots=_plots(model, metrics),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _visible(value: Any) -> Any:
    return visible(value) if type(value) is str else value


def _plots(model: FileModel, metrics: Metrics) -> list[tuple[str, str, str]]:
    """Title, caption and image of each."""
    plots: list[tuple[str, str, Callable[[Any], object]]] = [
        (
            "Calibration",
            "Points on the diagonal are probabilities to be taken at their word; above it the "
            "model is too modest. A larger point holds more rows.",
            partial(figures.calibration, metrics),
        ),
    ]
    if model.history_.objective.min() < model.history_.objective.max():
        caption = "The training objective at each iteration of the final fit."
        plots.append(("Convergence", caption, partial(plot_convergence, model.classifier)))
    if hasattr(model, "cv_results_"):
        plots += [
            (
                "Cross-validation",
                "The loss on held-out folds for each candidate. The simplest are on the left.",
                partial(plot_cv, model.classifier),
            ),
            (
                "Path",
                "How each feature's weights grow as the penalty eases.",
                partial(plot_path, model.classifier, feature_names=feature_names(model)),
            ),
        ]
    return [(title, caption, figures.drawn(draw)) for title, caption, draw in plots]
