"""The standard errors, tests and effects that `fit` was asked for."""

from typing import Any

from .._display.facts import Facts, records
from .._tables.encoders import TableEncoder
from .._tables.messages import InputError, in_options
from .options import Columns, Results, Settings
from .training import Training

_MOST_TERMS = 100  # Each may take a refit, and more make no table to read.


def check_analysis(
    results: Results, settings: Settings, columns: Columns, on_cluster: bool
) -> None:
    design = _given(strata=results.strata, clusters=results.clusters)
    asked = [*design, *_given(errors=results.errors)]
    selects = settings.max_nonzero is not None or settings.l0_alpha
    if settings.firth and (settings.alpha or selects or settings.cv or settings.folds):
        raise InputError("--firth takes no penalty: no --alpha, --max-nonzero, --l0-alpha or --cv.")
    if asked and (not is_unpenalised(settings) or settings.balanced):
        raise InputError(
            f"{asked[0]} needs a maximum-likelihood fit: give --alpha 0, without --max-nonzero, "
            "--l0-alpha or --balanced."
        )
    if design and results.errors not in (None, "survey", None if results.strata else "robust"):
        raise InputError(f"Give {design[0]} or --errors {results.errors}, not both.")
    in_memory = design + _given(
        formula=columns.formula,
        weights=columns.weights,
        complete_cases=columns.complete_cases,
        firth=settings.firth,
        errors=results.errors == "survey",
    )
    if on_cluster and in_memory:
        option = "--errors survey" if in_memory[0] == "--errors" else in_memory[0]
        raise InputError(f"Give {option} or --scheduler, not both.")


def is_unpenalised(settings: Settings) -> bool:
    is_free = settings.alpha == 0 or settings.firth
    return is_free and settings.max_nonzero is None and not settings.l0_alpha


def wants_errors(results: Results, settings: Settings, columns: Columns) -> bool:
    """At any size. A fit computes them unasked only if it is small."""
    asked = results.errors, results.clusters, results.strata, columns.formula, settings.firth
    return is_unpenalised(settings) and any(asked)


def summary_arguments(results: Results, train: Training) -> dict[str, Any]:
    rows = {"X": train.features, "y": train.labels, "sample_weight": train.weights}
    return rows | train.design | {"errors": results.errors or "model"}


def tests_and_effects(classifier: Any, results: Results, train: Training) -> Facts:
    """For the entry `inference` of the facts, in the columns' own units."""
    from .._estimators.analysis import Analysis  # These bring scikit-learn.
    from .._estimators.table_analysis import table_analysis

    arguments = summary_arguments(results, train)
    if train.table is None:
        names = list(map(str, train.schema.feature_names() or ()))
        analysis = Analysis(classifier, feature_names=names, **arguments)
    else:
        assert isinstance(train.encoder, TableEncoder)
        del arguments["X"]
        analysis = table_analysis(classifier, train.encoder, train.table, **arguments)
    summary = analysis.summary(None, 0.95, 1)
    if len(summary._groups) > _MOST_TERMS:
        return {"test_notes": [f"Tests and effects are left out beyond {_MOST_TERMS} terms."]}
    known = len(summary.notes)
    tests, effects = summary.tests, analysis.marginal_effects(0.95, train.table is not None)
    assert tests is not None
    return {
        "tests": records(tests),
        "test_kind": "wald" if summary._has_wald_tests else "likelihood ratio",
        "test_notes": list(map(in_options, summary.notes[known:])),
        "effects": records(effects),
    }


def _given(**options: Any) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name, value in options.items() if value]
