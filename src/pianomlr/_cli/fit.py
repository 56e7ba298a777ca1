"""`pianomlr fit`."""

import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import pianomlr

from .._display import sections
from .._display.facts import describe
from .._estimators.file_model import FileModel, options_for
from .._readers.reading import read_blocks, read_whole
from .._storage.atomic import check_writable
from .._tables.data import Table
from .._tables.messages import InputError, counted, warn
from . import training
from .applying import Encoding
from .inputs import read_options
from .options import Columns, Reading, Settings
from .scoring import score_blocks
from .terminal import show, show_json, tell

_SPARSE_COEF_FROM = 10_000_000  # Features times classes.
_SIZES_TRIED = 30  # At most, by --cv with --max-nonzero.


def fit_file(
    data: str,
    target: str | None,
    output: Path,
    test: str | None,
    report: Path | None,
    as_json: bool,
    settings: Settings,
    columns: Columns,
    reading: Reading,
    on_cluster: bool = False,
) -> None:
    _check_paths(data, test, output, report)
    classifier = _classifier(settings)
    options = read_options(reading, target)
    unpenalised = settings.alpha == 0 and settings.max_nonzero is None and not settings.l0_alpha
    rows = None if on_cluster else read_whole(data, options)
    train: training.Training
    if rows is None:
        from .cluster import from_folder

        train = from_folder(data, target, options, columns, full_rank=unpenalised)
    elif isinstance(rows, Table):
        train = training.from_table(rows, target, columns, full_rank=unpenalised)
    else:
        train = training.from_matrix(rows, target, columns, reading.first_index)
        classifier.set_params(standardize=bool(columns.standardize))
    del rows  # Its text is often larger than the features.
    if train.decisions and not as_json:
        show([sections.columns(train.decisions)])

    classes, (n_rows, n_features) = train.classes, train.features.shape
    selects = settings.l1_ratio or settings.l0_alpha or settings.max_nonzero is not None
    if settings.grouped and not selects:
        warn("--grouped changes nothing without --l1-ratio, --max-nonzero or --l0-alpha.")
    if selects and n_features * len(classes) >= _SPARSE_COEF_FROM:
        classifier.set_params(sparse_coef=True)
    tell(f"Fitting {n_rows:,} rows, {counted(n_features, 'feature')}, {len(classes):,} classes.")
    start = time.perf_counter()
    classifier.fit(train.features, train.labels)
    seconds = time.perf_counter() - start
    classifier.set_params(verbose=0)

    # Saved at once, so that a fault in the test file does not cost the fit.
    model = FileModel(
        classifier, train.encoder, train.decisions, options.missing, options.not_missing
    )
    model.save(output)
    tell(f"Saved {output} after {seconds:.2f} s of fitting.")

    if test is None:
        metrics = train.metrics(model)
    else:
        blocks = read_blocks(test, options_for(model, read_options(reading)))
        held_out = not _same_file(data, test)
        metrics = score_blocks(model, blocks, Encoding(model, None, None), held_out)
    facts = describe(model, top=10)
    if report is not None:
        from .._display.page import write_report  # matplotlib is slow to import.

        write_report(report, model, facts, metrics)
        tell(f"Wrote {report}.")
    if as_json:
        show_json(facts | {"rows": n_rows, "seconds": seconds, "metrics": metrics.to_dict()})
    else:
        weights = sections.inference(facts) or [sections.features(facts)]
        show([sections.model(facts), *weights, sections.scores(metrics)])


def _same_file(first: str | Path, second: str | Path) -> bool:
    first, second = Path(first).resolve(), Path(second).resolve()
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def _check_paths(data: str, test: str | None, output: Path, report: Path | None) -> None:
    """Before the work, and so that no input is overwritten."""
    if data == test == "-":
        raise InputError("DATA and --test cannot both be standard input.")
    if test not in (None, "-"):
        Path(test).stat()
    taken = [path for path in (data, test) if path is not None and path != "-"]
    for option, path in (("--output", output), ("--report", report)):
        if path is None:
            continue
        if str(path) == "-":
            raise InputError(f"{option} needs a file, not standard output.")
        if any(_same_file(path, other) for other in taken):
            raise InputError(f"{option} would overwrite {path}, which this command also uses.")
        check_writable(path)
        taken.append(str(path))


def _classifier(settings: Settings) -> Any:
    given = {name: value for name, value in asdict(settings).items() if value is not None}
    cv, folds = given.pop("cv"), given.pop("folds", None)
    given["class_weight"] = "balanced" if given.pop("balanced") else None
    given["n_jobs"] = given.pop("jobs", None)
    given["verbose"] = int(sys.stderr.isatty())
    if not cv and folds is None:
        return pianomlr.PianoClassifier(**given)

    if "l0_alpha" in given:
        raise InputError("--cv cannot choose --l0-alpha. Give --max-nonzero, the most to try.")
    if "max_nonzero" in given:
        sizes = np.geomspace(1, given.pop("max_nonzero"), _SIZES_TRIED)
        given["max_nonzeros"] = np.unique(sizes.round().astype(int)).tolist()
        given["alphas"] = [given.pop("alpha", 1.0)]
    elif "alpha" in given:
        raise InputError("--cv chooses --alpha: give one or the other.")
    ratio = given.pop("l1_ratio", 0.0)
    return pianomlr.PianoClassifierCV(l1_ratios=ratio, cv=folds or 5, **given)
