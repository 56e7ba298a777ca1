"""Which features matter, read from dense or sparse weights a class at a time."""

from typing import Any

import numpy as np

from .._estimators.file_model import FileModel, feature_names
from .._inference.ranking import feature_namer, largest, nonzeros_by_row, ranking_units


def count_nonzero(model: FileModel) -> int:
    return sum(len(features) for features, _ in nonzeros_by_row(model.coef_))


def selected_features(model: FileModel, most: int) -> tuple[int, list[dict[str, Any]]]:
    """How many features have any weight, and the top ones, each with its strongest weight."""
    width = model.n_features_in_
    strongest, owner = np.zeros(width), np.zeros(width, np.int32)
    for row, (features, weights) in enumerate(nonzeros_by_row(model.coef_)):
        stronger = np.abs(weights) > np.abs(strongest[features])
        strongest[features[stronger]], owner[features[stronger]] = weights[stronger], row
    used, name = np.flatnonzero(strongest), feature_namer(None, feature_names(model), width)
    labels = model.classes_[-model.coef_.shape[0] :]  # Of two classes, the second has the weights.
    sizes = np.abs(strongest[used]) * ranking_units(model.classifier)[used]
    return len(used), [
        {"name": name(i), "class": str(labels[owner[i]]), "weight": float(strongest[i])}
        for i in used[largest(sizes, most)].tolist()
    ]
