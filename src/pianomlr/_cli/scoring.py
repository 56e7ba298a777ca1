"""Score a model on the labelled rows of a file."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .._display.metrics import Metrics
from .._inference.scores import log_softmax
from .._tables.cells import distinct_names
from .._tables.columns import Features
from .._tables.data import Data
from .._tables.labels import label_table, report_unlabelled
from .._tables.levels import MISSING, UNSEEN, Levels
from .._tables.messages import InputError, counted, some, warn
from .applying import Encoding, Predictor


def score_rows(
    model: Predictor,
    features: Features,
    truth: NDArray[np.intp],
    classes: list[str],
    metrics: Metrics,
) -> None:
    for rows, scores in model.scores(features):
        metrics.add(classes, truth[rows], log_softmax(scores))


def score_blocks(
    model: Predictor, blocks: Iterable[Data], encoding: Encoding, held_out: bool | None
) -> Metrics:
    known = model.labels
    levels, metrics = Levels(known), Metrics("", held_out)
    unknown: dict[str, int] = {}  # Classes that the model lacks are numbered after its own.
    for block in blocks:
        metrics.file = block.file
        target = encoding.target(block)
        labels = label_table(block, target)
        truth, unseen = levels.codes(labels, target)
        if unseen:
            for name in unseen:
                unknown.setdefault(name, len(known) + len(unknown))
            spellings, places = distinct_names(labels, target)
            numbers = np.array([unknown.get(spelling or "", UNSEEN) for spelling in spellings])
            truth = np.where(truth == UNSEEN, numbers[places], truth)
        report_unlabelled(labels, target, truth == MISSING)
        labelled = np.flatnonzero(truth != MISSING)
        features = encoding.features(block)[labelled]
        score_rows(model, features, truth[labelled], [*known, *unknown], metrics)

    encoding.gaps.report()
    if not metrics.rows:
        raise InputError(f"{metrics.file} has no row with a label.")
    if unknown:
        warn(
            f"{metrics.file} has {counted(metrics.unknown_rows, 'row')} of classes that the model "
            f"lacks ({some(list(unknown))}). They count as errors, and not in the log loss."
        )
    return metrics
