"""The report: one HTML file that needs no other, and no script."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from .. import __version__
from .._inference.text import Table, as_html, visible
from .._storage.atomic import replacing
from .._tables.schema import Schema
from . import figures, sections, verdict, weights
from .effects import plot_marginal_effects
from .facts import Facts
from .metrics import ClassScore, Metrics
from .plots import plot_convergence, plot_cv, plot_path

_MOST_IN_GRID = 26  # Classes in a confusion matrix of numbers.
_MOST_CLASSES = 300  # Beyond these, the page keeps to the largest.
_FEATURES_PER_CLASS = 8


def write_report(
    path: Path,
    classifier: Any,
    schema: Schema,
    facts: Facts,
    all_metrics: Sequence[Metrics],
    warnings: Sequence[str],
) -> None:
    """The page is about the first of `all_metrics`. `warnings` is read last, as it may grow."""
    metrics = all_metrics[0]
    scores = metrics.class_scores()
    n_classes = len(scores)
    if n_classes > _MOST_CLASSES:
        scores = sorted(scores, key=lambda score: -score.rows)[:_MOST_CLASSES]
    labels = [score.label for score in scores]
    base = None if facts["reference"] is None else facts["classes"].index(facts["reference"])
    top = weights.top_by_class(classifier, schema, _FEATURES_PER_CLASS, base)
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
        top=_bars(top),
        headline=verdict.scores(*all_metrics),
        scored_rows=verdict.rows_of(metrics),
        is_standardised=sections.is_standardised(facts),
        classes=_numbered(scores),
        model=sections.model(facts),
        mistakes=verdict.mistakes(metrics, 15),
        columns=sections.columns(schema.decisions) if schema.decisions else None,
        inference=sections.inference(facts),
        effects=_effects(facts),
        calibration=figures.drawn(partial(figures.calibration, metrics)),
        plots=_plots(classifier, schema),
        warnings=warnings,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _visible(value: Any) -> Any:
    return visible(value) if type(value) is str else value


def _bars(
    top: dict[str, list[tuple[str, float, float]]],
) -> dict[str, list[tuple[str, str, float]]]:
    """Each weight's name, its figure, and its signed size as a share of the page's largest."""
    every = [weight for ranked in top.values() for weight in ranked]
    texts = iter(sections.lined_up([per_unit for _, per_unit, _ in every], "+"))
    longest = max((abs(size) for _, _, size in every), default=1)
    return {
        label: [(name, next(texts), size / longest) for name, _, size in ranked]
        for label, ranked in top.items()
    }


def _effects(facts: Facts) -> str | None:
    if not (rows := (facts["inference"] or {}).get("effects")):
        return None
    effects = {key: [row[key] for row in rows] for key in rows[0]}
    return figures.drawn(partial(plot_marginal_effects, effects), (6.4, 4.6))


def _numbered(scores: list[ClassScore]) -> Table:
    table = verdict.class_table(scores)
    rows = [(str(number), *row) for number, row in enumerate(table.rows, 1)]
    return Table(("#", *table.headers), rows, 2)


def _plots(model: Any, schema: Schema) -> list[tuple[str, str, str]]:
    """Title, caption and image of each."""
    plots: list[tuple[str, str, Callable[[Any], object]]] = []
    if hasattr(model, "cv_results_"):
        plots += [
            (
                "Cross-validation",
                "The loss on held-out folds for each candidate. The simplest are on the left.",
                partial(plot_cv, model),
            ),
            (
                "Path",
                "How each feature's weights grow as the penalty eases."
                + (
                    " A standardised number's are per standard deviation."
                    if schema.decisions
                    else ""
                ),
                partial(plot_path, model, feature_names=schema.feature_names()),
            ),
        ]
    if model.history_.objective.min() < model.history_.objective.max():
        caption = "The training objective at each iteration of the final fit."
        plots.append(("Convergence", caption, partial(plot_convergence, model)))
    return [(title, caption, figures.drawn(draw)) for title, caption, draw in plots]
