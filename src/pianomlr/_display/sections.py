"""What a model is, as tables, for the terminal and the page alike."""

import math
from collections import Counter
from collections.abc import Sequence

from .._estimators.load import estimator_class
from .._inference.ranking import as_shown
from .._inference.text import Table
from .._tables.kinds import Decision
from .._tables.messages import counted, quoted, some
from .facts import Facts

_MOST_ROWS = 60
_DIGITS, _MOST_DIGITS = 4, 6  # Significant, of the smallest and the largest number in a column.
_LEAST_DIGITS = 2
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
    outcome = {True: "yes, in", False: "NO: stopped after", None: "unknown, after"}[
        facts["converged"]
    ]
    objective = "unknown" if facts["objective"] is None else f"{facts['objective']:.8g}"
    rows = [("target", facts["target"])] if facts["target"] else []
    rows += [("formula", facts["formula"])] if facts["formula"] else []
    if left_out := facts["incomplete_rows"]:
        rows.append(("left out", counted(left_out, "incomplete row")))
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
    names = ("alpha", "l1_ratio", "max_nonzero", "relax")
    choice = ", ".join(f"{name}={found[name]:.6g}" for name in names if found[name] is not None)
    (measure, sign), error = as_shown(found["scoring"]), found["standard_error"]
    result = f"{measure} {sign * found['score']:.4f}"
    result += "" if error is None else f" (standard error {error:.4f})"
    folds = f"{found['folds']} held-out folds{' of shuffled rows' if found['shuffled'] else ''}"
    return [("chosen", choice), ("cross-validation", f"{result} on {folds}")]


def inference(facts: Facts) -> list[Table]:
    """Of an unpenalised fit: its log odds, and any tests and effects. Other fits have none."""
    if not (found := facts["inference"]):
        return []
    terms = found["terms"]
    numbers = {
        "estimate": lined_up([term["per_unit"] for term in terms]),
        "std. error": lined_up([term["per_unit_std_error"] for term in terms]),
        "p": [_p_value(term["per_unit_p"]) for term in terms],
        "odds ratio": [_odds_ratio(term["per_unit_odds_ratio"]) for term in terms],
        "95% low": [_odds_ratio(term["per_unit_odds_low"]) for term in terms],
        "95% high": [_odds_ratio(term["per_unit_odds_high"]) for term in terms],
    }
    rows = [
        (term["class"], term["term"], *cells)
        for term, *cells in zip(terms, *numbers.values(), strict=True)
    ]
    fit = "Log-likelihood {log_likelihood:.4f}, AIC {aic:.4f}, BIC {bic:.4f}.".format(**found)
    fit += "" if found["pseudo_r2"] is None else f" McFadden's pseudo-R2 {found['pseudo_r2']:.4f}."
    units = "A number's figures are per unit of its column. The interval is the odds ratio's."
    note = " ".join([units, fit, *found["notes"]])
    title = f"Log odds against {quoted(found['reference'])}"
    title += ", by Firth's fit" if facts["settings"].get("firth") else ""
    title += f", with {found['errors']}" if found["errors"] else ""
    odds = Table(("class", "term", *numbers), rows, 2, title, note)
    if "tests" in found:
        return [odds, _tests(found), _effects(found["effects"], bool(facts["columns"]))]
    return [odds._replace(note=" ".join([note, *found.get("test_notes", ())]))]


def _tests(found: Facts) -> Table:
    rows = [
        (
            test["term"],
            "-" if test["chi2"] is None else f"{test['chi2']:.2f}",
            str(test["df"]),
            _p_value(test["p"]),
        )
        for test in found["tests"]
    ]
    is_wald = found["test_kind"] == "wald"
    note = "Each tests that the term's own weights are zero in every class"
    note += ", by the same errors as above." if is_wald else ", by a fit without them."
    title = "Wald tests" if is_wald else "Likelihood-ratio tests"
    return Table(
        ("term", "chi2", "df", "p"), rows, 1, title, " ".join([note, *found["test_notes"]])
    )


def _effects(effects: list[Facts], has_columns: bool) -> Table:
    shown = {"effect": "effect", "std_error": "std. error", "low": "95% low", "high": "95% high"}
    cells = iter(lined_up([effect[key] for effect in effects for key in shown]))
    rows = [(one["class"], one["term"], *(next(cells) for _ in shown)) for one in effects]
    note = "The mean change in each class's probability: per unit of a number"
    note += ", or from a category's baseline to that level." if has_columns else "."
    return Table(("class", "term", *shown.values()), rows, 2, "Marginal effects", note)


def features(facts: Facts) -> Table:
    ranked, total = facts["top_features"], facts["n_selected_features"]
    note = (
        "" if len(ranked) == total else f"{len(ranked)} of {total:,}; inspect --top N lists more."
    )
    if is_standardised(facts):
        note = (
            f"Weights are per unit of the column, and ranked per standard deviation. {note}".strip()
        )
    if not ranked:
        note = "Every weight is zero, so the model ignores its input. Try a smaller --alpha."
    sizes = lined_up([item["per_unit"] for item in ranked], "+")
    rows = [(item["name"], size, item["class"]) for item, size in zip(ranked, sizes, strict=True)]
    against = "" if facts["reference"] is None else f", against {quoted(facts['reference'])}"
    return Table(
        ("feature", "strongest weight", "for class"),
        rows,
        1,
        f"Selected features{against}",
        note,
        ends_in_text=True,
    )


def is_standardised(facts: Facts) -> bool:
    is_scaled = any(item["weight"] != item["per_unit"] for item in facts["top_features"])
    return is_scaled or bool(facts["settings"].get("standardize"))


def lined_up(values: Sequence[float | None], sign: str = "") -> list[str]:
    """With the same decimals, so that their points line up when they are aligned right.

    One that would lose its digits, as the weight of a column in small units, has an exponent.
    """
    sizes = [abs(value) for value in values if value]
    decimals = _DIGITS - 1 - math.floor(math.log10(min(sizes, default=1)))
    most = _MOST_DIGITS - 1 - math.floor(math.log10(max(sizes, default=1)))
    style = f".{max(0, min(decimals, most))}f" if 0 <= most <= 2 * _MOST_DIGITS else ".3e"
    least = 10.0 ** (_LEAST_DIGITS - 1 - min(decimals, most))
    return [
        "-" if value is None else format(value, sign + (".3e" if 0 < abs(value) < least else style))
        for value in values
    ]


def _odds_ratio(ratio: float | None) -> str:
    """With enough decimals to tell it from 1."""
    if ratio is None or not 1e-3 <= ratio < 1e5:
        return "-" if ratio is None else f"{ratio:.3e}"
    needed = _LEAST_DIGITS - 1 - math.floor(math.log10(abs(ratio - 1) or 1))
    return f"{ratio:.{min(max(_DIGITS, needed), 2 * _MOST_DIGITS)}f}"


def _p_value(p: float | None) -> str:
    return "-" if p is None else f"{p:.4f}" if p >= 1e-4 else "<0.0001"
