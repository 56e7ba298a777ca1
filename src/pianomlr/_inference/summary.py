"""What `summary()` returns."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtr, ndtri

from .._runtime.types import Floats, Indices
from .._runtime.warn import warn
from .._validation.arguments import check_number
from .covariance import Covariance
from .likelihood_ratio import Groups
from .ranking import (
    feature_namer,
    feature_sizes,
    largest,
    nonzeros_by_row,
    ranking_units,
    reference_position,
)
from .rows import weights_by_class
from .text import Block, Table, as_html, as_text
from .wald import Inference, joint_test

_NAMES_SHOWN = 40
_CLASSES_SHOWN = 30
_INTERCEPT = "(intercept)"
_FEW_CLUSTERS = 30  # with fewer, beyond one in each further stratum, errors tend to be too small
_NO_JOINT = (
    "This model was saved without the covariances between terms. For those, the pseudo-R² and "
    "any error that is missing, pass the training data: summary(X, y)."
)
_NO_TESTS = "Likelihood-ratio tests refit the model, so they need the training data: summary(X, y)."
SURVEY_LIKE = (
    "The weights look like a survey's, being large or having fractions, but these standard errors "
    "take each for a number of observations, and may be far too small. For sampling weights, use "
    "errors='survey', with the design's clusters and strata."
)

Columns = dict[str, NDArray[Any]]


class ModelSummary:
    """A fitted model's features and, where they are valid, its standard errors. Print it.

    Weights keep X's units. After `standardize=True` they are ranked per standard deviation.

    Attributes
    ----------
    selected : names of the features with any weight, by their largest absolute weight
    columns : their positions in X, in the same order
    top : for each class, (name, weight) of its largest weights; of two classes, for the second
    table : None, or a dict of equally long arrays, ready for a data frame: `class`, `term`,
        `estimate`, `std_error`, `z`, `p`, `low`, `high`, `odds_ratio`, `odds_low`, `odds_high`
    reference : the class against which the table compares the others
    covariance : of the table's estimates, in the order of its rows
    tests : a dict of arrays `term`, `chi2`, `df`, `p`: the test of each feature, group or term
        With the model's own errors it is of the likelihood ratio, which needs `summary(X, y)` and
        refits once a term when it is first read. With other errors, or Firth's fit, it is `wald`.
    log_likelihood, aic, bic, pseudo_r2 : the last is McFadden's
    notes : why there is no table, and whatever else the reader should know

    Without a table, `covariance`, `tests` and the measures of fit are None too.
    """

    __module__ = "pianomlr"

    reference: Any
    table: Columns | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    pseudo_r2: float | None = None
    notes: list[str]
    # The defaults serve summaries that were pickled before these existed.
    _inference: Mapping[str, Any] = MappingProxyType({})
    _test: Callable[[], Columns] | None = None
    _groups: Groups = ()  # that `tests` lists
    _terms: Groups = ()  # that `wald` knows as well
    _parameters: Floats  # (features, classes - 1), against the first class
    _name: Callable[[int], str]
    _labels: list[Any]
    _heading: str
    _level: float
    _standardised: bool
    _counts: tuple[int, float]  # of parameters and observations

    def __init__(
        self,
        model: Any,
        inference: Inference,
        reference: Any,
        level: float,
        top: int,
        feature_names: Any,
        test: Callable[[], Columns] | None = None,
        groups: Groups = (),
        terms: Groups = (),
    ) -> None:
        check_number("top", top, whole=True)
        check_level(level)
        self._inference, self._test, self._groups, self._terms = inference, test, groups, terms
        classes, coef = model.classes_, model.coef_
        base = 0 if reference is None else reference_position(classes, reference)
        self._name = feature_namer(model, feature_names, coef.shape[1])
        self._level, self._labels = float(level), classes.tolist()

        units, self._standardised = ranking_units(model), model._deviations is not None
        self.columns: Indices = largest(feature_sizes(coef) * units, coef.shape[1])
        self.top: dict[Any, list[tuple[str, float]]] = {}
        nonzeros = 0
        for label, (columns, weights) in zip(
            self._labels[-coef.shape[0] :], nonzeros_by_row(coef), strict=True
        ):
            best = largest(np.abs(weights) * units[columns], top)
            self.top[label] = [(self._name(columns[i]), float(weights[i])) for i in best]
            nonzeros += len(columns)
        self._heading = _heading(model, len(self.columns), nonzeros)

        self.reference = self._labels[base]
        self.notes = [] if model.converged_ else ["The fit did not converge."]
        if hasattr(model, "cv_results_") and _best_is_last(model):
            self.notes.append(
                "The last candidate on the path scored best, so a model with a smaller alpha or "
                "more weights may score better still."
            )
        if "withheld" in inference:
            self.notes.append(f"No standard errors or p-values: {inference['withheld']}")
            return
        self.table = _wald_table(model, inference, base, self._level, self._name)
        by_class = weights_by_class(coef)
        self._parameters = (by_class[1:] - by_class[0]).T
        self._counts = parameters, observations = inference["parameters"], inference["observations"]
        self.log_likelihood = float(inference["log_likelihood"])
        self.aic = float(2 * parameters - 2 * self.log_likelihood)
        self.bic = float(np.log(observations) * parameters - 2 * self.log_likelihood)
        if "null_log_likelihood" in inference:
            self.pseudo_r2 = 1 - self.log_likelihood / inference["null_log_likelihood"]
        self.notes += _caveats(inference, self._name)

    @cached_property
    def selected(self) -> list[str]:
        return [self._name(column) for column in self.columns]

    @cached_property
    def covariance(self) -> Floats | None:
        if Covariance.of(self._inference) is None:
            return None
        return _covariance(self._inference, self._labels.index(self.reference))

    @cached_property
    def tests(self) -> Columns | None:
        if self.table is None:
            return None
        if self._groups and self._has_wald_tests:
            return self._wald_tests()
        if self._test is None:
            self.notes.append(_NO_TESTS)
            return None
        tests = self._test()
        if len(untested := np.flatnonzero(np.isnan(tests["chi2"]) & (tests["df"] > 0))):
            listed = _listed(untested, tests["term"].item)
            self.notes.append(f"No likelihood-ratio test of {listed}: a refit did not converge.")
        return tests

    def wald(self, terms: str | Sequence[str]) -> dict[str, Any]:
        """Wald's test, by this summary's covariance, that the `terms` have no weight in any class.

        Give one name or a list: of a formula's terms, categories, groups or single features. A
        term stands for its own columns, without those of its interactions. Returns a dict of
        `chi2`, `df` and `p`. If the data allow no test, a warning says why, and `p` is NaN.
        """
        if self.table is None:
            raise ValueError(self.notes[-1])
        if not self._groups or Covariance.of(self._inference) is None:
            raise ValueError(_NO_JOINT)
        names = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
        if not names:
            raise ValueError("wald needs at least one term.")
        features = np.unique(np.concatenate([self._features_of(name) for name in names]))
        chi2, df, reason = joint_test(dict(self._inference), self._parameters, features)
        if reason:
            warn(f"No test of {', '.join(names)}: {reason}.")
        return {"chi2": chi2, "df": df, "p": float(chdtrc(df, chi2))}

    @property
    def _has_wald_tests(self) -> bool:
        """A likelihood ratio agrees only with the model's own errors, at the maximum."""
        return "errors" in self._inference or "firth" in self._inference

    def _features_of(self, name: Any) -> Indices:
        single = {self._name(at): np.array([at]) for at in range(len(self._parameters))}
        known = single | dict(self._terms) | dict(self._groups)
        if isinstance(name, str) and name in known:
            return known[name]
        alike = [features for term, features in self._terms if _spelt(term) == _spelt(str(name))]
        if len(alike) != 1:
            listed = [term for term, _ in self._terms or self._groups]
            shown = _listed(np.arange(len(listed)), lambda at: repr(listed[at]))
            raise ValueError(f"wald: the model has no term {name!r}. Its terms are {shown}.")
        return alike[0]

    def _wald_tests(self) -> Columns:
        names, inference = [name for name, _ in self._groups], dict(self._inference)
        found = [joint_test(inference, self._parameters, features) for _, features in self._groups]
        for name, (_, df, reason) in zip(names, found, strict=True):
            if df and reason:
                self.notes.append(f"No test of {name}: {reason}.")
        chi2, freedom, _ = map(np.array, zip(*found, strict=True))
        p = chdtrc(freedom, chi2)
        return {"term": np.array(names, object), "chi2": chi2, "df": freedom, "p": p}

    def __getstate__(self) -> dict[str, Any]:
        """Without the training rows, and so without `tests` unless they have been read."""
        return vars(self) | {"_test": None}

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [self._heading]
        if len(self.columns):
            blocks.append(f"Features in use: {_listed(self.columns, self._name)}")
        if any(self.top.values()):
            blocks += self._top_blocks()
        if self.table is not None:
            blocks += self._wald_blocks(self.table)
        return [*blocks, *self.notes]

    def _top_blocks(self) -> list[Block]:
        rows = [
            (str(label), ", ".join(f"{name} {weight:+.3g}" for name, weight in best) or "none")
            for label, best in list(self.top.items())[:_CLASSES_SHOWN]
        ]
        against = f" against {self._labels[0]}" if len(self._labels) == 2 else ""
        ranked = ", ranked per standard deviation" if self._standardised else ""
        table = Table(
            ("class", f"largest weights{against}, per unit of the feature{ranked}"), rows, 2
        )
        if (hidden := len(self.top) - len(rows)) > 0:
            return [table, f"The attribute top also holds the other {hidden:,} classes."]
        return [table]

    def _wald_blocks(self, table: Columns) -> list[Block]:
        share = f"{100 * self._level:.6g}%"
        shown = {
            "estimate": ("estimate", "#.4g"),
            "std_error": ("std. error", "#.4g"),
            "z": ("z", ".2f"),
            "p": ("p", "#.2g"),
            "low": (f"{share} low", "#.4g"),
            "high": (f"{share} high", "#.4g"),
            "odds_ratio": ("odds ratio", "#.4g"),
        }
        labels = table["class"]
        rows = [
            (
                "" if row and label == labels[row - 1] else str(label),
                table["term"][row],
                *(_number(table[key][row], style) for key, (_, style) in shown.items()),
            )
            for row, label in enumerate(labels)
        ]
        parameters, observations = self._counts
        errors = f", with {self._inference['errors']}" if "errors" in self._inference else ""
        method = ", by Firth's fit" if "firth" in self._inference else ""
        explained = "" if self.pseudo_r2 is None else f", pseudo-R² {self.pseudo_r2:.4f}"
        counted = "in all the weights" if "strata" in self._inference else "observations"
        return [
            f"Log odds of each class against {self.reference}{method}{errors}:",
            Table(("class", "term", *(header for header, _ in shown.values())), rows, 2),
            f"Log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.4f}, BIC {self.bic:.4f}"
            f"{explained}; {parameters:,} parameters, {observations:,.10g} {counted}.",
        ]


def misreads_weights(inference: Mapping[str, Any]) -> bool:
    """Errors from clusters are the same at any scale of the weights. The others are not."""
    return "design_df" not in inference and inference.get("survey_like", inference["fractional"])


def _spelt(term: str) -> list[str]:
    """What the spellings of a formula's term share: C(b):np.log(a) is log(a):b."""
    factors = re.sub(r"[\s`]|\b(?:np|numpy)\.", "", term).split(":")
    return sorted(re.sub(r"^C\(([^,]*).*\)$", r"\1", factor) for factor in factors)


def check_level(level: Any) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def interval(estimate: Floats, error: Floats, level: float) -> Columns:
    margin = ndtri(0.5 + float(level) / 2) * error
    return {"low": estimate - margin, "high": estimate + margin}


def _heading(model: Any, features: int, nonzeros: int) -> str:
    weights = f"{nonzeros:,} nonzero weight{'' if nonzeros == 1 else 's'}"
    heading = (
        f"{type(model).__name__}: {len(model.classes_):,} classes, {weights} on {features:,} of "
        f"{model.n_features_in_:,} features, objective {model.objective_:.7g}."
    )
    if hasattr(model, "alpha_"):
        size = "" if model.max_nonzero_ is None else f", max_nonzero={model.max_nonzero_}"
        size += f", relax={model.relax_:g}" if "param_relax" in model.cv_results_ else ""
        heading += (
            f" Cross-validation chose alpha={model.alpha_:.4g}, l1_ratio={model.l1_ratio_:g}{size}."
        )
    return heading


def _best_is_last(model: Any) -> bool:
    values, rank = model._path["values"], model.cv_results_["rank_test_score"]
    best = model.best_index_ if rank[model.best_index_] == 1 else rank.argmin()
    varied = model.cv_results_[f"param_{model._path['varies']}"]
    return bool(len(values) > 1 and varied[best] == values[-1] > 0)


def _wald_table(
    model: Any, inference: Inference, base: int, level: float, name: Callable[[int], str]
) -> Columns:
    """One row for each class but `base`, and each term: the intercept first."""
    d, others = model.n_features_in_, np.delete(np.arange(len(model.classes_)), base)
    terms = _terms(inference)
    known = inference["estimable"][terms]
    parts = weights_by_class(model.coef_), weights_by_class(model.intercept_[:, None])
    weights = np.hstack(parts)[:, terms]
    estimate = np.where(known, weights[others] - weights[base], np.nan).ravel()
    # Class 0 is the origin of the stored covariances, so it has zeros.
    covariance = np.pad(inference["covariance"][terms], ((0, 0), (1, 0), (1, 0))).T
    variance = covariance[others, others] + covariance[base, base] - 2 * covariance[others, base]
    error = np.sqrt(np.where(known, np.maximum(variance, 0), np.nan)).ravel()
    ends = interval(estimate, error, level)
    names = np.array([_INTERCEPT if term == d else name(term) for term in terms], dtype=object)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        z = estimate / error
        return {
            "class": model.classes_[others].repeat(len(terms)),
            "term": np.tile(names, len(others)),
            "estimate": estimate,
            "std_error": error,
            "z": z,
            "p": 2 * ndtr(-np.abs(z)),
            **ends,
            "odds_ratio": np.exp(estimate),
            "odds_low": np.exp(ends["low"]),
            "odds_high": np.exp(ends["high"]),
        }


def _terms(inference: Mapping[str, Any]) -> Indices:
    """In the order of the table."""
    terms = np.arange(len(inference["estimable"]))
    return np.roll(terms, 1) if inference["intercept"] else terms[:-1]


def _covariance(inference: Mapping[str, Any], base: int) -> Floats:
    covariance, terms = Covariance.of(inference), _terms(inference)
    assert covariance is not None
    by_class = np.pad(covariance.uncentred_root()[terms], ((0, 0), (1, 0), (0, 0))).swapaxes(0, 1)
    root = np.concatenate(list(np.delete(by_class - by_class[base], base, axis=0)))
    known = np.tile(inference["estimable"][terms], len(by_class) - 1)
    return np.where(known & known[:, None], root @ root.T, np.nan)


def _caveats(inference: Inference, name: Callable[[int], str]) -> list[str]:
    caveats, estimable = [], inference["estimable"]
    if len(unknown := np.flatnonzero(~estimable[:-1])):
        also = " and the intercept" if inference["intercept"] and not estimable[-1] else ""
        caveats.append(
            f"The data cannot determine the weights of {_listed(unknown, name)}{also}: these "
            "columns are constant or collinear. The other rows are valid, and AIC and BIC count "
            "only independent parameters."
        )
    if (covariance := Covariance.of(inference)) is None:
        caveats.append(_NO_JOINT)
    if inference.get("design_df", np.inf) + 1 < _FEW_CLUSTERS:
        caveats.append(
            "With so few clusters, the standard errors and p-values tend to be too small: the "
            f"design has {inference['design_df']} degrees of freedom."
        )
    if "strata" in inference:
        caveats.append(
            "The log-likelihood, AIC and BIC grow with the scale of a survey's weights, so do not "
            "choose a model by them."
        )
    if misreads_weights(inference):
        caveats.append(SURVEY_LIKE)
    elif inference["fractional"] and "design_df" not in inference:
        caveats.append("The shares in y count as observations here, though some are fractions.")
    if "firth" in inference and "errors" in inference:
        caveats.append("Where classes are separated, a sandwich's errors tend to be too small.")
    shortfall = inference["shortfall"] / (1 if covariance is None else covariance.mean_inflation)
    if shortfall > 0.01:
        caveats.append(
            f"The estimates are up to {shortfall:.2g} standard errors from the "
            "maximum of the likelihood. A smaller tol brings them closer."
        )
    return caveats


def _listed(columns: Indices, name: Callable[[int], str]) -> str:
    more = len(columns) - _NAMES_SHOWN
    listed = ", ".join(name(column) for column in columns[:_NAMES_SHOWN])
    return f"{listed} and {more:,} more" if more > 0 else listed


def _number(value: float, style: str) -> str:
    return "-" if np.isnan(value) else format(value, style).rstrip(".")
