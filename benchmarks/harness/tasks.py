"""What a worker can time: a fit, a path, a cross-validation.

Each task does what stays outside the clock, and returns the call to time and the judge of that
call's result.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import PredefinedSplit, StratifiedKFold, train_test_split

from benchmarks.harness import r_glmnet
from benchmarks.harness.cases import Case, Matrix, falling_alphas, objective
from benchmarks.harness.peers import NO_LIMIT, SOLVERS

Record = dict[str, Any]
Task = tuple[Callable[[], Any], Callable[[Any], Record]]

PATH_POINTS = 100
FOLDS = 5


def _fit(X: Matrix, y: Any, case: Case, trial: Record) -> Task:
    given = X.astype(case.dtype, copy=False)
    fit, read = SOLVERS[trial["peer"]].prepare(given, y, case, trial["tol"], trial["threads"])
    return fit, lambda result: {"distance": case.distance(X, y, *read(result))}


def _path(X: Matrix, y: Any, case: Case, trial: Record) -> Task:
    """The verdict is the objective at each alpha that was finished."""
    alphas = falling_alphas(X, y, case, PATH_POINTS)
    penalty = {"l1_ratio": case.l1_ratio, "grouped": case.grouped}

    def judge(points: Any) -> Record:
        pairs = zip(points, alphas, strict=False)
        return {"objectives": [objective(X, y, *fit, alpha, **penalty) for fit, alpha in pairs]}

    if trial["peer"] == "R glmnet":
        fit = r_glmnet.prepare("glmnet", X, y, case, alphas / len(y), maxit=NO_LIMIT)
        return fit, lambda timed: judge(r_glmnet.points(timed.value))

    if trial["peer"] == "glmnet":
        from glmnet import LogitNet

        settings = {"standardize": False, "n_splits": 0, "max_iter": NO_LIMIT}
        model = LogitNet(case.l1_ratio, lambda_path=alphas / len(y), **settings)
        return partial(model.fit, X, y), lambda m: judge(
            zip(np.moveaxis(m.coef_path_, -1, 0), m.intercept_path_.T, strict=True)
        )

    from pianomlr import path

    options = {"n_jobs": trial["threads"], **penalty, **trial.get("options", {})}
    fit = partial(path, X, y, alphas=alphas, **options)
    return fit, lambda found: judge(zip(found.coefs, found.intercepts, strict=True))


def _piano_cv(X: Matrix, y: Any, case: Case, folds: Any, trial: Record) -> Task:
    from pianomlr import PianoClassifierCV

    model = PianoClassifierCV(
        trial["alphas"],
        l1_ratios=case.l1_ratio,
        grouped=case.grouped,
        cv=PredefinedSplit(folds),
        n_jobs=trial["threads"],
    )
    return partial(model.fit, X, y), lambda model: {
        "model": (model.coef_, model.intercept_),
        "folds_loss": -model.best_score_,
        "alphas": model.cv_results_["param_alpha"].tolist(),
    }


def _glmnet_cv(X: Matrix, y: Any, case: Case, folds: Any, trial: Record) -> Task:
    def read(timed: r_glmnet.Timed) -> Record:
        model, scores = r_glmnet.choice(timed.value)
        scores = scores.reshape(-1, len(y)).T
        # glmnet's own figure clips the probabilities.
        loss = objective(scores, y, np.eye(scores.shape[1]), 0.0, alpha=0.0)
        return {"model": model, "folds_loss": loss / len(y)}

    # Its loss is a mean, so these are the same alphas on a fold's training rows.
    lambdas = np.array(trial["alphas"]) / (len(y) * (FOLDS - 1) / FOLDS)
    options = {"foldid": folds + 1, "keep": True, "maxit": NO_LIMIT}
    return r_glmnet.prepare("cv.glmnet", X, y, case, lambdas, **options), read


def _sklearn_cv(X: Matrix, y: Any, case: Case, folds: Any, trial: Record) -> Task:
    from sklearn.linear_model import LogisticRegressionCV

    model = LogisticRegressionCV(
        Cs=1 / np.array(trial["alphas"]),
        l1_ratios=[case.l1_ratio],
        solver=trial["peer"].removeprefix("scikit-learn "),
        cv=PredefinedSplit(folds),
        scoring="neg_log_loss",
        random_state=0,
        use_legacy_attributes=False,
    )
    return partial(model.fit, X, y), lambda model: {
        "model": (model.coef_, model.intercept_),
        "folds_loss": -model.scores_.mean(axis=0).max(),
    }


def _cross_validation(X: Matrix, y: Any, case: Case, trial: Record) -> Task:
    """The verdict is the choice's mean log loss in the folds, and on any rows set aside."""
    aside = trial["set_aside"]
    if aside:
        X, X_test, y, y_test = train_test_split(X, y, test_size=aside, stratify=y, random_state=0)
    folds = np.empty(len(y), int)
    for fold, (_, rows) in enumerate(StratifiedKFold(FOLDS).split(X, y)):
        folds[rows] = fold
    prepare = {"pianomlr": _piano_cv, "R glmnet": _glmnet_cv}.get(trial["peer"], _sklearn_cv)
    fit, read = prepare(X, y, case, folds, trial)

    def judge(result: Any) -> Record:
        verdict = read(result)
        model = verdict.pop("model")
        if aside:
            if len(np.unique(y_test)) != len(np.unique(y)):
                raise ValueError("the rows set aside lack a class")
            verdict["test_loss"] = objective(X_test, y_test, *model, alpha=0.0) / len(y_test)
        return verdict

    return fit, judge


TASKS = {"fit": _fit, "path": _path, "cv": _cross_validation}
