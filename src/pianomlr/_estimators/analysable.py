"""The methods by which a fitted model is analysed, be it of a matrix or of a table."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from .._inference.summary import ModelSummary
from .analysis import Analysis


class Analysable:
    def summary(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        reference: Any = None,
        level: float = 0.95,
        top: int = 5,
        feature_names: Any = None,
        errors: str = "model",
        clusters: Any = None,
        strata: Any = None,
    ) -> ModelSummary:
        """The features in use and each class's largest weights. Print it, or read its attributes.

        An unpenalised fit also gets standard errors, z, p, intervals, odds ratios, AIC and BIC.

        Parameters
        ----------
        X, y, sample_weight, offset : as given to `fit`, optional
            For robust and survey errors, likelihood-ratio tests, and any errors of a large fit.
        reference : a class, optional
            The table compares the other classes with this one, by default the first.
        level : float
            Of the confidence intervals.
        top : int
            How many weights to list for each class.
        feature_names : sequence of str, optional
            By default the data frame's columns, or else x0, x1, ...
        errors : {"model", "robust", "survey"}
            From the information matrix; the sandwich estimate HC0; or Taylor linearisation. The
            first two take a weight for a count, and the last for a sampling weight.
        clusters : a label for each row, optional
            Rows that were drawn together. Unless the errors are "survey", it makes them "robust".
        strata : a label for each row, optional
            It makes the errors "survey". A cluster's label counts within its stratum.
        """
        rows = _by_name(y, sample_weight, offset, clusters, strata)
        analysis = self._analysis(X, errors, feature_names, **rows)
        return analysis.summary(reference, level, top)

    def marginal_effects(
        self,
        X: Any,
        level: float = 0.95,
        *,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        feature_names: Any = None,
        errors: str = "model",
        clusters: Any = None,
        strata: Any = None,
        discrete: bool | None = None,
    ) -> dict[str, NDArray[Any]]:
        """The derivative of each class's probability by each column, averaged over the rows of X.

        It follows a formula's interactions and transforms back to the columns. With `discrete`, a
        category's effect is the mean change from its baseline to each other level; in a matrix,
        that of a column of 0 and 1 is the change from 0 to 1. None is true only with a formula.

        Returns a dict of arrays for a data frame: `class`, `term`, `effect`, `std_error`, `low`,
        `high`. Errors come by the delta method; where `summary` has none they are NaN, and a
        warning says why. The other arguments are `summary`'s. Weights, and counts as y, weigh the
        mean. With robust or survey errors, the rows must be those of the fit.
        """
        rows = _by_name(y, sample_weight, offset, clusters, strata)
        analysis = self._analysis(X, errors, feature_names, **rows)
        return analysis.marginal_effects(level, discrete)

    def margins(
        self,
        X: Any,
        at: Mapping[Any, Any] | None = None,
        level: float = 0.95,
        *,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        feature_names: Any = None,
        errors: str = "model",
        clusters: Any = None,
        strata: Any = None,
    ) -> dict[str, NDArray[Any]]:
        """Each class's mean probability over the rows of X, with some columns set to given values.

        `at` maps columns to values, as in `{"age": [30, 50], "sex": ["f", "m"]}`, and every
        combination is tried. The other columns stay as they are in each row.

        Returns a dict of arrays for a data frame: `class`, each column of `at`, `probability`,
        `std_error`, `low`, `high`. Within a class, the last column varies fastest. One that has
        such a name itself gets the prefix `at_`. The other arguments are `marginal_effects`'s.
        """
        rows = _by_name(y, sample_weight, offset, clusters, strata)
        return self._analysis(X, errors, feature_names, **rows).margins(at, level)

    def _analysis(self, X: Any, errors: str, feature_names: Any, **rows: Any) -> Analysis:
        return Analysis(self, X, errors=errors, feature_names=feature_names, **rows)


def _by_name(*arguments: Any) -> dict[str, Any]:
    return dict(zip(("y", "sample_weight", "offset", "clusters", "strata"), arguments, strict=True))
