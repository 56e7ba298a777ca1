"""What a model is, as plain values for JSON."""

import math
from typing import Any

import numpy as np

from .._tables.encoders import MatrixEncoder, TableEncoder
from .._tables.formula.encoder import FormulaEncoder
from .._tables.messages import in_options
from .._tables.schema import Schema
from . import weights

Facts = dict[str, Any]


def describe(
    classifier: Any, schema: Schema, top: int, base: int | None = None, **asked: Any
) -> Facts:
    """`base` is the position of the class to compare the weights with. `asked` is for `summary`."""
    encoder, reference = schema.encoder, None if base is None else classifier.classes_[base]
    n_selected, ranked = weights.selected_features(classifier, schema, top, base)
    names, summary = schema.feature_names(), None
    if hasattr(classifier, "summary"):  # The classes that stand in for scikit-learn's have none.
        summary = classifier.summary(reference=reference, top=1, feature_names=names, **asked)
    return {
        "estimator": type(classifier).__name__,
        "target": encoder.target if isinstance(encoder, TableEncoder) else None,
        "formula": encoder.formula.text if isinstance(encoder, FormulaEncoder) else None,
        "incomplete_rows": schema.left_out,
        "classes": [str(label) for label in classifier.classes_],
        "n_features": int(classifier.n_features_in_),
        "first_index": encoder.first_index if isinstance(encoder, MatrixEncoder) else None,
        "columns": [vars(decision) for decision in schema.decisions],
        "settings": _plain(classifier.get_params(deep=False)),
        "cross_validation": _plain(_cross_validation(classifier, schema)),
        "converged": _plain(getattr(classifier, "converged_", None)),
        "n_iter": int(np.max(classifier.n_iter_)),
        "objective": _plain(getattr(classifier, "objective_", None)),
        "dual_gap": _plain(getattr(classifier, "dual_gap_", None)),
        "n_weights": math.prod(classifier.coef_.shape),
        "n_nonzero_weights": weights.count_nonzero(classifier),
        "n_selected_features": n_selected,
        "reference": None if base is None else str(reference),
        "top_features": ranked,
        "inference": _plain(_inference(classifier, schema, summary)),
    }


def _cross_validation(classifier: Any, schema: Schema) -> Facts | None:
    if not hasattr(classifier, "cv_results_"):
        return None
    results = classifier.cv_results_
    return {
        "alpha": classifier.alpha_,
        "l1_ratio": classifier.l1_ratio_,
        "max_nonzero": classifier.max_nonzero_,
        "relax": classifier.relax_ if "param_relax" in results else None,
        "folds": sum(name.startswith("split") for name in results),
        "shuffled": schema.shuffled,
        "scoring": classifier._scoring,
        "score": classifier.best_score_,
        "standard_error": results["sem_test_score"][classifier.best_index_],
    }


def _inference(classifier: Any, schema: Schema, summary: Any) -> Facts | None:
    """Standard errors and the like, which only an unpenalised fit has."""
    if summary is None or summary.table is None:
        return None
    own = weights.per_unit_summary(classifier, schema, summary).table
    table = summary.table | {name: own[key] for key, name in weights.PER_UNIT.items()}
    return {
        "reference": str(summary.reference),
        "errors": summary._inference.get("errors"),
        "pseudo_r2": summary.pseudo_r2,
        "terms": records(table),
        **{name: getattr(summary, name) for name in ("log_likelihood", "aic", "bic")},
        "notes": list(map(in_options, summary.notes)),
    }


def records(columns: dict[str, Any]) -> list[Facts]:
    columns = columns | ({"class": columns["class"].astype(str)} if "class" in columns else {})
    rows = zip(*columns.values(), strict=True)
    return [_plain(dict(zip(columns, row, strict=True))) for row in rows]


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN, no arrays and only text for keys."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
