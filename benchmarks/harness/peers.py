"""How each library is called on a case's objective.

A ``prepare`` function does what stays outside the clock: it gives the library the layout of X that
it likes best, and works out a path of penalties for those that need one. It returns the call to
time, and a function that reads coefficients and intercept from that call's result.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.harness import r_glmnet
from benchmarks.harness.cases import Case, Matrix, falling_alphas

Prepared = tuple[Callable[[], Any], Callable[[Any], tuple[Matrix, Any]]]

NO_LIMIT = 10**7  # iterations: the tolerance or the time cap ends every fit
PATH_STEPS = 40  # with ten, glmnet often fails to finish


def _attributes(model: Any) -> tuple[Matrix, Any]:
    return model.coef_, model.intercept_


def _by_columns(X: Matrix) -> Matrix:
    return X.tocsc() if sparse.issparse(X) else np.asfortranarray(X)


def _limits(tol: float | None, names: tuple[str, str] = ("tol", "max_iter")) -> dict[str, Any]:
    """No tolerance stands for the library's defaults, its limit on iterations included."""
    return {} if tol is None else dict(zip(names, (tol, NO_LIMIT), strict=True))


def _pianomlr(X: Matrix, y: Any, case: Case, tol: None, threads: int | None) -> Prepared:
    from pianomlr import PianoClassifier

    model = PianoClassifier(
        case.alpha, l1_ratio=case.l1_ratio, grouped=case.grouped, n_jobs=threads
    )
    return partial(model.fit, X, y), _attributes


def _sklearn(
    library: str, solver: str, X: Matrix, y: Any, case: Case, tol: float | None, threads: int
) -> Prepared:
    model = import_module(f"{library}.linear_model").LogisticRegression(
        C=1 / case.alpha, l1_ratio=case.l1_ratio, solver=solver, random_state=0, **_limits(tol)
    )
    if library == "sklearnex":
        os.environ["SKLEARNEX_PREVIEW"] = "1"  # or its newton-cg is scikit-learn's
        model.set_params(n_jobs=threads)
    return partial(model.fit, X, y), _attributes


def _sklearn_cd(solver: str, X: Matrix, y: Any, case: Case, tol: float, threads: int) -> Prepared:
    """From scikit-learn 1.10 on, whose `alpha` is ours."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        alpha=case.alpha, l1_ratio=case.l1_ratio, solver=solver, **_limits(tol)
    )
    return partial(model.fit, _by_columns(X) if solver == "newton-cd" else X, y), _attributes


def _glmnet(steps: int, X: Matrix, y: Any, case: Case, tol: float, threads: int) -> Prepared:
    from glmnet import LogitNet

    model = LogitNet(
        alpha=case.l1_ratio,
        lambda_path=falling_alphas(X, y, case, steps) / len(y),
        standardize=False,
        n_splits=0,
        **_limits(tol),
    )
    return partial(model.fit, X, y), lambda m: (m.coef_path_[..., -1], m.intercept_path_[..., -1])


def _r_glmnet(
    steps: int, X: Matrix, y: Any, case: Case, tol: float | None, threads: int
) -> Prepared:
    lambdas = falling_alphas(X, y, case, steps) / len(y)
    fit = r_glmnet.prepare("glmnet", X, y, case, lambdas, **_limits(tol, ("thresh", "maxit")))
    return fit, lambda timed: r_glmnet.points(timed.value)[-1]


def _cyanure(solver: str, X: Matrix, y: Any, case: Case, tol: float, threads: int) -> Prepared:
    from cyanure.estimators import Classifier

    strength, ratio = case.alpha / len(y), case.l1_ratio
    penalty = "l1l2" if case.grouped else {0.0: "l2", 1.0: "l1"}.get(ratio, "elasticnet")
    model = Classifier(
        loss="multiclass-logistic" if y.max() > 1 else "logistic",
        penalty=penalty,
        lambda_1=strength * (ratio or 1),
        lambda_2=strength * (1 - ratio) if ratio else 0,
        solver=solver,
        tol=tol,
        max_iter=NO_LIMIT // 100,  # it allocates a log of this length
        n_threads=threads,
        verbose=False,
    )
    return partial(model.fit, X, y), lambda m: (m.coef_.T, m.intercept_)


def _adelie(X: Matrix, y: Any, case: Case, tol: float, threads: int) -> Prepared:
    import adelie

    # Its loss is a mean over the rows and, with more than two classes, over the classes too.
    Y = (np.eye(y.max() + 1)[y] if y.max() > 1 else y).astype(X.dtype)
    columns = _by_columns(X)
    fit = partial(
        adelie.grpnet,
        adelie.matrix.sparse(columns, n_threads=threads) if sparse.issparse(X) else columns,
        adelie.glm.multinomial(Y) if y.max() > 1 else adelie.glm.binomial(Y),
        alpha=case.l1_ratio,
        penalty=np.ones(X.shape[1]),
        lmda_path=falling_alphas(X, y, case, PATH_STEPS) / Y.size,
        tol=tol,
        irls_tol=tol,
        max_iters=NO_LIMIT,
        irls_max_iters=NO_LIMIT,
        early_exit=False,
        n_threads=threads,
        progress_bar=False,
    )
    return fit, lambda s: (s.betas[-1].toarray().reshape(X.shape[1], -1).T, s.intercepts[-1])


def _liblinear(X: Matrix, y: Any, case: Case, tol: float, threads: int) -> Prepared:
    from liblinear.liblinearutil import train

    def read(model: Any) -> tuple[Matrix, Any]:
        weights, bias = model.get_decfun(model.get_labels().index(1))
        return np.array(weights), bias

    solver = 6 if case.l1_ratio else 0
    options = f"-s {solver} -c {1 / case.alpha} -B 1 -R -e {tol} -m {threads} -q"
    return partial(train, y, sparse.csr_matrix(X), options), read


def _skglm(X: Matrix, y: Any, case: Case, tol: float, threads: int) -> Prepared:
    from skglm import SparseLogisticRegression

    model = SparseLogisticRegression(
        alpha=case.alpha / len(y), l1_ratio=case.l1_ratio, tol=tol, max_iter=NO_LIMIT
    )
    return partial(model.fit, _by_columns(X), y), _attributes


@dataclass(frozen=True)
class Peer:
    """A library's solver: where it is installed, how to call it, and what it can solve."""

    module: str
    prepare: Callable[..., Prepared]
    solves: Callable[[Case, bool, bool], bool]  # of the case, two classes?, sparse X?
    first_tol: float  # where the search starts
    threaded: bool = True
    environment: str | None = "peers"  # None is the one that runs the benchmark
    on_a_path: bool = False  # whether its time is that of PATH_STEPS fits down to the case's alpha


def _ridge(case: Case, binary: bool, is_sparse: bool) -> bool:
    return case.l1_ratio == 0


def _elastic_net(case: Case, binary: bool, is_sparse: bool) -> bool:
    return not case.grouped


def _binary_elastic_net(case: Case, binary: bool, is_sparse: bool) -> bool:
    return binary and not case.grouped


def _binary_ridge_or_lasso(case: Case, binary: bool, is_sparse: bool) -> bool:
    return binary and not case.grouped and case.l1_ratio in (0, 1)


def _group_or_binary_lasso(case: Case, binary: bool, is_sparse: bool) -> bool:
    return case.grouped or (binary and case.l1_ratio > 0)


def _dense_ridge(case: Case, binary: bool, is_sparse: bool) -> bool:
    return case.l1_ratio == 0 and not is_sparse


def _anything(case: Case, binary: bool, is_sparse: bool) -> bool:
    return True


def _cyanure_solves(case: Case, binary: bool, is_sparse: bool) -> bool:
    return not case.grouped or (case.l1_ratio == 1 and not binary)


def _cyanure_default_solves(case: Case, binary: bool, is_sparse: bool) -> bool:
    # On sparse X with many classes, the default solver stops far from the optimum.
    return _cyanure_solves(case, binary, is_sparse) and (binary or not is_sparse)


def _scikit(solver: str, solves: Callable[..., bool] = _ridge, threaded: bool = True) -> Peer:
    return Peer("sklearn", partial(_sklearn, "sklearn", solver), solves, 1e-3, threaded)


def _newton_cd(solver: str) -> Peer:
    return Peer("sklearn", partial(_sklearn_cd, solver), _elastic_net, 1e-3, environment="sklearn")


def _intelex(solver: str) -> Peer:
    prepare = partial(_sklearn, "sklearnex", solver)
    return Peer("sklearnex", prepare, _dense_ridge, 1e-3, environment="intelex")


def _python_glmnet(steps: int) -> Peer:
    return Peer("glmnet", partial(_glmnet, steps), _elastic_net, 1e-8, False, "peers", steps > 1)


def _glmnet_in_r(steps: int) -> Peer:
    return Peer("rpy2", partial(_r_glmnet, steps), _anything, 1e-8, False, "r", steps > 1)


# In the order of the search: those that usually win come first, and so cap the rest early.
PEERS = {
    "LIBLINEAR": Peer("liblinear", _liblinear, _binary_ridge_or_lasso, 1e-3),
    "cyanure": Peer("cyanure", partial(_cyanure, "auto"), _cyanure_default_solves, 1e-2),
    "scikit-learn newton-cg": _scikit("newton-cg"),
    "scikit-learn newton-cholesky": _scikit("newton-cholesky"),
    "scikit-learn newton-cd": _newton_cd("newton-cd"),
    "scikit-learn newton-cd-gram": _newton_cd("newton-cd-gram"),
    "glmnet": _python_glmnet(PATH_STEPS),
    "glmnet, one alpha": _python_glmnet(1),
    "R glmnet": _glmnet_in_r(PATH_STEPS),
    "adelie": Peer("adelie", _adelie, _group_or_binary_lasso, 1e-7, True, "adelie", True),
    "cyanure qning-ista": Peer("cyanure", partial(_cyanure, "qning-ista"), _cyanure_solves, 1e-2),
    "scikit-learn lbfgs": _scikit("lbfgs"),
    "skglm": Peer("skglm", _skglm, _binary_elastic_net, 1e-4, threaded=False),
    "scikit-learn saga": _scikit("saga", _elastic_net, threaded=False),
    "intelex lbfgs": _intelex("lbfgs"),
    "intelex newton-cg": _intelex("newton-cg"),
    "R glmnet, one alpha": _glmnet_in_r(1),
}
SOLVERS = PEERS | {"pianomlr": Peer("pianomlr", _pianomlr, _anything, 0, environment=None)}
