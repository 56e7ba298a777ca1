"""Metrics as tables, for the terminal and the page alike: is the model any good?"""

from collections import Counter

from .._inference.text import Table
from .._tables.messages import counted, quoted
from .metrics import ClassScore, Metrics

_MOST_CLASSES = 30
_TERMINAL_GRID = 12  # Classes whose confusion matrix fits a terminal.


def scores(metrics: Metrics, *others: Metrics) -> Table:
    """The note compares them with the `others`."""
    commonest, baseline = metrics.baseline
    rows = [
        ("accuracy", _decimals(metrics.accuracy, 4)),
        ("baseline", _decimals(baseline, 4)),
        ("macro F1", _decimals(metrics.macro_f1, 4)),
        ("AUC", _decimals(metrics.auc, 4)),
        ("log loss", _decimals(metrics.log_loss, 4)),
    ]
    notes = [f"The baseline is the accuracy of always predicting {quoted(commonest)}."]
    if metrics.accuracy <= baseline:
        notes.append("The model does not beat it.")
    if metrics.auc_rows < metrics.rows:
        notes.append(f"AUC is of a random {metrics.auc_rows:,} rows.")
    if metrics.held_out is None:
        notes.append("These are held-out scores only if the model was not fitted to these rows.")
    elif not metrics.held_out:
        notes.append(
            "Not held out: expect worse on new rows. "
            "--holdout 0.2, --cv or --test FILE gives held-out scores."
        )
    elif metrics.folds:
        notes.append(
            "Each row is scored by a fit to the other folds. The same folds chose the penalty, "
            "which flatters the scores a little."
        )
    if metrics.in_row_order:
        notes.append("The folds follow the rows' order; if the file is sorted, give --shuffle.")
    notes += [
        f"On {rows_of(other)}{'' if other.held_out else ', not held out'}: "
        f"accuracy {other.accuracy:.4f}, macro F1 {other.macro_f1:.4f}."
        for other in others
    ]
    return Table((), rows, 1, f"Scores on {rows_of(metrics)} of {metrics.file}", " ".join(notes))


def rows_of(metrics: Metrics) -> str:
    if metrics.folds:
        return f"{metrics.folds} held-out folds of {counted(metrics.rows, 'row')}"
    noun = {True: "held-out row", False: "training row", None: "row"}[metrics.held_out]
    return counted(metrics.rows, noun)


def _decimals(value: float | None, digits: int) -> str:
    return "none" if value is None else f"{value:.{digits}f}"


def per_class(metrics: Metrics) -> Table:
    found, note, most = metrics.class_scores(), "", _MOST_CLASSES
    if len(found) > most:
        note = f"The {most} of {len(found):,} classes with the lowest F1. --json lists all."
        found = sorted(found, key=lambda score: (score.f1, -score.rows))[:most]
    return class_table(found)._replace(note=note)


def class_table(found: list[ClassScore]) -> Table:
    rows = [
        (s.label, f"{s.rows:,}", *(_decimals(x, 3) for x in (s.precision, s.recall, s.f1, s.auc)))
        for s in found
    ]
    return Table(("class", "rows", "precision", "recall", "F1", "AUC"), rows, 1, "Classes")


def confusion(metrics: Metrics) -> Table:
    """The whole matrix where it fits, else the commonest mistakes."""
    labels = [score.label for score in metrics.class_scores()]
    if len(labels) > _TERMINAL_GRID or sum(map(len, labels)) > 60:
        return mistakes(metrics)
    rows = [(true, *(f"{metrics.confusion[true, said]:,}" for said in labels)) for true in labels]
    title = "Confusion (rows are true classes, columns predicted)"
    return Table(("", *labels), rows, 1, title)


def mistakes(metrics: Metrics, most: int = 20) -> Table:
    wrong = Counter({pair: n for pair, n in metrics.confusion.items() if pair[0] != pair[1]})
    rows = [(true, said, f"{n:,}") for (true, said), n in wrong.most_common(most)]
    headers = ("true class", "predicted", "rows")
    return Table(headers, rows, 2, "Commonest confusions", "" if rows else "None.")
