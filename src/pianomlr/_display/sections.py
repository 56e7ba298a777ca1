"""Facts and metrics in words, for the terminal and the page alike."""

from collections import Counter
from collections.abc import Sequence

from .._estimators.load import estimator_class
from .._inference.ranking import as_shown
from .._inference.text import Table
from .._tables.kinds import Decision
from .._tables.messages import counted, quoted, some
from .facts import Facts
from .metrics import Metrics

_MOST_ROWS = 60
_MOST_CLASSES = 30
_TERMINAL_GRID = 12  # Classes whose confusion matrix fits a terminal.
_ALWAYS_SHOWN = ("alpha", "l1_ratio", "solver", "tol")


def columns(decisions: Sequence[Decision]) -> Table:
    shown, note = decisions, ""
    if len(decisions) > _MOST_ROWS:
        # The rarer kinds and the columns with gaps are those to check.
        kinds = Counter(decision.kind for decision in decisions)
        shown = sorted(decisions, key=lambda d: (kinds[d.kind], -d.missing))[:20]
        totals = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
        note = f"{len(shown)} of {len(decisions):,} columns ({totals}). --json lists all."
    rows = [(d.name, d.kind, f"{d.missing:,}" if d.missing else "", d.detail) for d in shown]
    return Table(
        ("column", "kind", "missing", "treatment"), rows, 2, "Columns", note, ends_in_text=True
    )


def model(facts: Facts) -> Table:
    classes, gap = facts["classes"], facts["dual_gap"]
    features = f"{facts['n_selected_features']:,} of {facts['n_features']:,} in use"
    if facts["first_index"] is not None:
        features += f", counted from {facts['first_index']}"
    outcome = "yes, in" if facts["converged"] else "NO: stopped after"
    objective = "unknown" if facts["objective"] is None else f"{facts['objective']:.8g}"
    rows = [("target", facts["target"])] if facts["target"] else []
    rows += [
        ("classes", f"{len(classes):,}: {some(classes, 10)}"),
        ("features", features),
        ("weights", f"{facts['n_nonzero_weights']:,} of {facts['n_weights']:,} nonzero"),
        ("settings", _settings(facts)),
        *_cross_validation(facts),
        ("converged", f"{outcome} {counted(facts['n_iter'], 'iteration')}"),
        ("objective", objective + ("" if gap is None else f", duality gap {gap:.2g}")),
    ]
    return Table((), rows, 2, "Model")


def _settings(facts: Facts) -> str:
    """The main ones, and any that were changed."""
    defaults = estimator_class(facts["estimator"])().get_params()
    return ", ".join(
        f"{name}=[{some(value, quote=False)}]" if isinstance(value, list) else f"{name}={value}"
        for name, value in facts["settings"].items()
        if name != "verbose" and (name in _ALWAYS_SHOWN or value != defaults[name])
    )


def _cross_validation(facts: Facts) -> list[tuple[str, str]]:
    if not (found := facts["cross_validation"]):
        return []
    names = ("alpha", "l1_ratio", "max_nonzero")
    choice = ", ".join(f"{name}={found[name]:.6g}" for name in names if found[name] is not None)
    (measure, sign), error = as_shown(found["scoring"]), found["standard_error"]
    result = f"{measure} {sign * found['score']:.4f}"
    result += "" if error is None else f" (standard error {error:.4f})"
    return [
        ("chosen", choice),
        ("cross-validation", f"{result} on {found['folds']} held-out folds"),
    ]


def inference(facts: Facts) -> list[Table]:
    """One section for an unpenalised fit, and none for any other."""
    if not (found := facts["inference"]):
        return []
    shown = {
        "estimate": "estimate",
        "std_error": "std. error",
        "p": "p",
        "odds_ratio": "odds ratio",
    }
    rows = [
        (t["class"], t["term"], *("-" if t[key] is None else f"{t[key]:.4g}" for key in shown))
        for t in found["terms"]
    ]
    fit = "Log-likelihood {log_likelihood:.4f}, AIC {aic:.4f}, BIC {bic:.4f}.".format(**found)
    scaled = any("standardised" in column["detail"] for column in facts["columns"])
    units = ["Standardised numbers count in standard deviations."] if scaled else []
    note = " ".join([fit, *units, *found["notes"]])
    title = f"Log odds against {quoted(found['reference'])}"
    return [Table(("class", "term", *shown.values()), rows, 2, title, note)]


def features(facts: Facts) -> Table:
    ranked, total = facts["top_features"], facts["n_selected_features"]
    note = (
        "" if len(ranked) == total else f"{len(ranked)} of {total:,}; inspect --top N lists more."
    )
    if not ranked:
        note = "Every weight is zero, so the model ignores its input. Try a smaller --alpha."
    rows = [(item["name"], f"{item['weight']:+.4g}", item["class"]) for item in ranked]
    return Table(
        ("feature", "strongest weight", "for class"),
        rows,
        1,
        "Selected features",
        note,
        ends_in_text=True,
    )


def scores(metrics: Metrics) -> Table:
    loss = metrics.log_loss
    rows = [
        ("accuracy", f"{metrics.accuracy:.4f}"),
        ("macro F1", f"{metrics.macro_f1:.4f}"),
        ("log loss", "none" if loss is None else f"{loss:.4f}"),
    ]
    which, note = {
        True: ("held-out row", ""),
        False: (
            "training row",
            "Not held out: expect worse on new rows. --test FILE scores others.",
        ),
        None: ("row", "These are held-out scores only if the model was not fitted to these rows."),
    }[metrics.held_out]
    return Table((), rows, 2, f"Scores on {counted(metrics.rows, which)} of {metrics.file}", note)


def per_class(metrics: Metrics) -> Table:
    found, note, most = metrics.class_scores(), "", _MOST_CLASSES
    if len(found) > most:
        note = f"The {most} of {len(found):,} classes with the lowest F1. --json lists all."
        found = sorted(found, key=lambda score: (score.f1, -score.rows))[:most]
    rows = [
        (s.label, f"{s.rows:,}", f"{s.precision:.3f}", f"{s.recall:.3f}", f"{s.f1:.3f}")
        for s in found
    ]
    return Table(("class", "rows", "precision", "recall", "F1"), rows, 1, "Classes", note)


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
