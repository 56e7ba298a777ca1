"""`pianomlr fit`."""

import ctypes
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import pianomlr

from .._display import sections, verdict
from .._display.facts import describe
from .._display.metrics import Metrics
from .._readers.reading import read_blocks, read_whole
from .._runtime.memory import require_memory
from .._storage.model_file import save_estimator
from .._tables.data import Table
from .._tables.messages import InputError, counted, warn
from . import training
from .analysis import (
    check_analysis,
    is_unpenalised,
    summary_arguments,
    tests_and_effects,
    wants_errors,
)
from .applying import Encoding, Predictor
from .inputs import read_options, resolve_class
from .options import Columns, Reading, Results, Settings
from .output import check_outputs, same_file
from .scoring import score_blocks
from .terminal import show, show_json, tell, warnings_given

_SPARSE_COEF_FROM = 10_000_000  # Features times classes.
_BYTES_PER_FEATURE = 48  # The least that any fit holds, beside the weights.
_SIZES_TRIED = 30  # At most, by --cv with --max-nonzero.
_RELAXES_TRIED = 5  # From 0 to --relax, by --cv: glmnet's five.
_NONNEGATIVE = (0, np.inf)


def fit_file(
    data: str,
    target: str | None,
    output: Path,
    results: Results,
    settings: Settings,
    columns: Columns,
    reading: Reading,
    on_cluster: bool = False,
) -> None:
    _check_files(data, output, results, on_cluster)
    check_analysis(results, settings, columns, on_cluster)
    kind, parameters = _classifier(settings)
    train = _training(data, target, results, settings, columns, reading, on_cluster)
    has_errors = wants_errors(results, settings, columns)
    is_analysed = (has_errors or (results.report and is_unpenalised(settings))) and not on_cluster
    if not is_analysed:
        train = replace(train, table=None)
    _return_freed_memory()
    if isinstance(train.features, np.ndarray):  # The solver's order, or it would keep a copy.
        train = replace(train, features=np.ascontiguousarray(train.features))
    if train.decisions and not results.as_json:
        show([sections.columns(train.decisions)])
    resolve_class(list(map(str, train.classes)), results.reference)

    # Only now is scikit-learn imported: the file's text, often larger than the features, is gone.
    classifier = getattr(pianomlr, kind)(**parameters, fit_intercept=train.has_intercept)
    if not train.decisions:
        classifier.set_params(standardize=bool(columns.standardize))
    with _shuffled_folds(classifier, settings.shuffle):
        seconds = _fit(classifier, train, settings)
    # Saved at once, so that a fault in the test file does not cost the fit.
    options = read_options(reading)
    schema = replace(train.schema, missing=options.missing, not_missing=options.not_missing)
    schema = replace(schema, shuffled=settings.shuffle)
    choices = {"choices": {"baseline": train.baseline}} if train.baseline else {}
    save_estimator(classifier, output, reading=schema.to_dict() | choices)
    tell(f"Saved {output} after {seconds:.2f} s of fitting.")

    model = Predictor(vars(classifier), schema)
    metrics = _metrics(model, train, data, results.test, reading)
    asked = summary_arguments(results, train) if has_errors else {}
    facts = describe(
        classifier, schema, 10, resolve_class(model.labels, results.reference), **asked
    )
    if asked and facts["inference"] is None:
        warn(classifier.summary().notes[-1])
    if is_analysed and facts["inference"] is not None:
        facts["inference"] |= tests_and_effects(classifier, results, train)
    scores = [metrics]
    if facts["cross_validation"] and not on_cluster:  # These refits need the rows in memory.
        from .out_of_fold import out_of_fold

        with _shuffled_folds(classifier, settings.shuffle):
            folded = out_of_fold(classifier, train)
        folded.in_row_order = not settings.shuffle
        facts["cross_validation"] |= folded.to_dict()
        scores = [metrics, folded] if metrics.held_out else [folded, metrics]
    if results.report is not None:
        from .._display.page import write_report  # matplotlib is slow to import.

        write_report(results.report, classifier, schema, facts, scores, warnings_given)
        tell(f"Wrote {results.report}.")
    if results.as_json:
        n_rows = train.features.shape[0]
        show_json(facts | {"rows": n_rows, "seconds": seconds, "metrics": metrics.to_dict()})
    else:
        weights = sections.inference(facts) or [sections.features(facts)]
        show([sections.model(facts), *weights, verdict.scores(*scores)])


def _check_files(data: str, output: Path, results: Results, on_cluster: bool) -> None:
    if results.holdout is not None and (results.test is not None or on_cluster):
        other = "--scheduler" if on_cluster else "--test"
        raise InputError(f"Give --holdout or {other}, not both.")
    if data == results.test == "-":
        raise InputError("DATA and --test cannot both be standard input.")
    if results.test is not None and results.test != "-":
        Path(results.test).stat()
    check_outputs({"--output": output, "--report": results.report}, data, results.test)


def _training(
    data: str,
    target: str | None,
    results: Results,
    settings: Settings,
    columns: Columns,
    reading: Reading,
    on_cluster: bool,
) -> training.Training:
    options = read_options(reading, target)
    unpenalised = is_unpenalised(settings)
    design = {role: name for role in ("clusters", "strata") if (name := getattr(results, role))}
    bounds = _NONNEGATIVE if settings.nonnegative else None
    if on_cluster:
        from .cluster import from_folder

        return from_folder(data, target, options, columns, unpenalised, bounds)
    rows = read_whole(data, options)
    if isinstance(rows, Table):
        arguments = unpenalised, results.holdout, design, bounds
        return training.from_table(rows, target, columns, *arguments)
    for role in design:
        raise InputError(f"--{role} needs a column, and {rows.file} is a sparse matrix.")
    return training.from_matrix(rows, target, columns, reading.first_index, results.holdout)


@contextmanager
def _shuffled_folds(classifier: Any, shuffle: bool) -> Iterator[None]:
    """Only meanwhile is `cv` a splitter, which a model file could not hold."""
    if not shuffle:
        yield
        return
    from sklearn.model_selection import StratifiedKFold

    folds = classifier.cv
    classifier.cv = StratifiedKFold(folds, shuffle=True, random_state=0)
    try:
        yield
    finally:
        classifier.cv = folds


def _return_freed_memory() -> None:
    """glibc would keep the many blocks of the file's text, and make no use of them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _fit(classifier: Any, train: training.Training, settings: Settings) -> float:
    """Returns the seconds that it took."""
    from .._estimators.table_settings import encoded_settings

    n_classes, (n_rows, n_features) = len(train.classes), train.features.shape
    selects = settings.l1_ratio or settings.l0_alpha or settings.max_nonzero is not None
    if settings.grouped and not selects:
        warn("--grouped changes nothing without --l1-ratio, --max-nonzero or --l0-alpha.")
    if selects and n_features * n_classes >= _SPARSE_COEF_FROM:
        classifier.set_params(sparse_coef=True)
    require_memory(
        n_features * (_BYTES_PER_FEATURE + (0 if selects else 8.0 * n_classes)),
        f"{train.file} has {n_features:,} features, and fitting {n_classes:,} classes to them",
        "Number the features consecutively, or use fewer."
        + ("" if selects else " A sparse penalty (--l1-ratio 1) holds only the nonzero weights."),
    )
    tell(f"Fitting {n_rows:,} rows, {counted(n_features, 'feature')}, {n_classes:,} classes.")
    start = time.perf_counter()
    with encoded_settings(classifier, train.encoder):
        classifier.fit(train.features, train.labels, sample_weight=train.weights)
    seconds = time.perf_counter() - start
    classifier.set_params(verbose=0)
    return seconds


def _metrics(
    model: Predictor, train: training.Training, data: str, test: str | None, reading: Reading
) -> Metrics:
    if train.held_out is not None:
        target = getattr(train.encoder, "target", None)
        return score_blocks(model, [train.held_out], Encoding(model, target, None), held_out=True)
    if test is None:
        return train.metrics(model)
    blocks = read_blocks(test, model.read_options(read_options(reading)))
    return score_blocks(model, blocks, Encoding(model, None, None), not same_file(data, test))


def _classifier(settings: Settings) -> tuple[str, dict[str, Any]]:
    """The name of its class, and its parameters."""
    given = {name: value for name, value in asdict(settings).items() if value is not None}
    cv, folds = given.pop("cv"), given.pop("folds", None)
    if given.pop("shuffle") and not cv and folds is None:
        raise InputError(
            "--shuffle is for the folds of --cv. Other fits do not depend on the order."
        )
    given["class_weight"] = "balanced" if given.pop("balanced") else None
    given["n_jobs"] = given.pop("jobs", None)
    given["verbose"] = int(sys.stderr.isatty())
    if given.pop("firth"):
        given |= {"firth": True, "alpha": 0.0}
    if given.pop("nonnegative"):
        given["bounds"] = _NONNEGATIVE
    for name in ("nonnegative", "prove"):
        if getattr(settings, name) and (settings.max_nonzero is not None or settings.l0_alpha):
            raise InputError(f"--{name} needs a convex penalty: no --max-nonzero or --l0-alpha.")
    if settings.relax and (settings.alpha == 0 or not settings.l1_ratio):
        raise InputError("--relax needs an L1 penalty to relax: give --l1-ratio, and no --alpha 0.")
    if not cv and folds is None:
        return "PianoClassifier", given

    if "l0_alpha" in given:
        raise InputError("--cv cannot choose --l0-alpha. Give --max-nonzero, the most to try.")
    if "max_nonzero" in given:
        sizes = np.geomspace(1, given.pop("max_nonzero"), _SIZES_TRIED)
        given["max_nonzeros"] = np.unique(sizes.round().astype(int)).tolist()
        given["alphas"] = [given.pop("alpha", 1.0)]
    elif "alpha" in given:
        raise InputError("--cv chooses --alpha: give one or the other.")
    if most := given.pop("relax", 0):
        given["relaxes"] = np.linspace(0, most, _RELAXES_TRIED).tolist()
    ratio = given.pop("l1_ratio", 0.0)
    return "PianoClassifierCV", given | {"l1_ratios": ratio, "cv": folds or 5}
