"""The convex objective in plain NumPy, apart from the package, and two ways to its optimum.

`coef` is (classes, features), or (1, features) for two classes on one score, as in scikit-learn.
"""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg


def dense(matrix):
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=np.float64)


def log_softmax(scores):
    """Accurate also where one class has nearly all the probability."""
    behind = scores - scores.max(axis=1, keepdims=True)
    others = np.exp(behind)
    others[np.arange(len(scores)), scores.argmax(axis=1)] = 0
    return behind - np.log1p(others.sum(axis=1, keepdims=True))


class Objective:
    """Takes the estimator's arguments. `y` holds labels, and every class has some weight."""

    def __init__(
        self,
        X,
        y,
        sample_weight=None,
        offset=None,
        *,
        alpha=1.0,
        l1_ratio=0.0,
        grouped=False,
        fit_intercept=True,
        standardize=False,
    ):
        self.X = sparse.csr_array(X, dtype=np.float64) if sparse.issparse(X) else dense(X)
        self.mass = np.ones(len(y)) if sample_weight is None else dense(sample_weight)
        classes, self.label = np.unique(y, return_inverse=True)
        self.counts = self.mass[:, None] * (self.label[:, None] == np.arange(len(classes)))
        self.offset = 0.0 if offset is None else offset
        self.grouped, self.fit_intercept = grouped, fit_intercept
        unit = np.ones(X.shape[1])
        if standardize:
            rows, mass = dense(X)[self.mass > 0], self.mass[self.mass > 0]
            centred = rows - np.average(rows, axis=0, weights=mass)
            deviation = np.sqrt(np.average(centred**2, axis=0, weights=mass))
            unit = np.where(np.ptp(rows, axis=0) > 0, deviation, 1)
        self.l1, self.l2 = alpha * l1_ratio * unit, alpha * (1 - l1_ratio) * unit**2

    def log_probabilities(self, coef, intercept):
        return log_softmax(_per_class(self.X @ dense(coef).T + intercept) + self.offset)

    def value(self, coef, intercept):
        coef = dense(coef)
        loss = -np.vdot(self.counts, self.log_probabilities(coef, intercept))
        sizes = np.linalg.norm(coef, axis=0) if self.grouped else np.abs(coef).sum(axis=0)
        return loss + self.l1 @ sizes + self.l2 @ (coef**2).sum(axis=0) / 2

    def residuals(self, coef, intercept):
        """The loss's derivatives by the scores."""
        log_p = self.log_probabilities(coef, intercept)
        shares = np.where(self.counts > 0, np.expm1(log_p), np.exp(log_p))
        return self.mass[:, None] * shares[:, -len(intercept) :]

    def subgradient(self, coef, intercept):
        """The shortest one, by the weights and by the intercepts: zero at the optimum only."""
        coef, residuals = dense(coef), self.residuals(coef, intercept)
        smooth = (self.X.T @ residuals).T + self.l2 * coef
        size, pull = self._sizes(coef), self._sizes(smooth)
        at_zero = smooth * np.maximum(pull - self.l1, 0) / np.where(pull > 0, pull, 1)
        elsewhere = smooth + self.l1 * coef / np.where(size > 0, size, 1)
        return np.where(size > 0, elsewhere, at_zero), residuals.sum(axis=0) * self.fit_intercept

    @np.errstate(over="ignore", invalid="ignore")  # a wild trial point is simply not better
    def improve(self, coef, intercept, steps=30):
        """The least value that projected Newton steps from this point find: never too low."""
        point = np.column_stack([dense(coef), intercept])
        best = self.value(coef, intercept)
        for _ in range(steps):
            slope = np.column_stack(self.subgradient(point[:, :-1], point[:, -1]))
            # Under a lasso, a direction along which the loss is flat needs damping to be of use.
            dampings = (1e-11, 1e-4, 3e-2) if self.l1.any() else (1e-11,)
            tried = [
                self._search(point, slope, self._newton_step(point, slope, d), best)
                for d in dampings
            ]
            value, point = min(tried, key=lambda found: found[0])
            gain, best = best - value, value
            if gain <= 1e-13 * best:
                break
        return best

    def is_separable(self):
        """Whether some direction lowers no margin and raises one, by a linear program.

        It counts the margins that can rise, each up to 1, so its optimum is 0 or at least 1.
        """
        from scipy.optimize import linprog

        X, label = dense(self.X)[self.mass > 0], self.label[self.mass > 0]
        if self.fit_intercept:
            X = np.column_stack([X - np.median(X, axis=0), np.ones(len(X))])
        X = X[:, X.any(axis=0)]
        if not X.size:
            return False
        X = X / np.nanmedian(np.where(X != 0, np.abs(X), np.nan), axis=0)
        X /= np.abs(X).max(axis=1, keepdims=True, initial=1e-300)
        classes = np.eye(self.counts.shape[1])
        row, other = np.nonzero(1 - classes[label])
        leads = (classes[label[row]] - classes[other])[:, 1:]
        margins = sparse.csr_array((leads[:, :, None] * X[row, None]).reshape(len(row), -1))
        found = linprog(
            np.append(np.zeros(margins.shape[1]), -np.ones(len(row))),
            sparse.hstack([-margins, sparse.eye_array(len(row))]),
            np.zeros(len(row)),
            bounds=[(None, None)] * margins.shape[1] + [(0, 1)] * len(row),
        )
        return found.status == 0 and found.fun < -0.5

    def cvxpy_optimum(self, n_scores):
        """Weights and intercepts by an interior-point method."""
        cp = pytest.importorskip("cvxpy")

        (n, d), X = self.X.shape, dense(self.X)
        coef, intercept = cp.Variable((n_scores, d)), cp.Variable((1, n_scores))
        scores = X @ coef.T + np.ones((n, 1)) @ intercept
        scores = (cp.hstack([np.zeros((n, 1)), scores]) if n_scores == 1 else scores) + self.offset
        loss = self.mass @ cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(self.counts, scores))
        if self.l1.any():
            loss += self.l1 @ cp.norm(coef, 2 if self.grouped else 1, axis=0)
        if self.l2.any():
            loss += cp.sum_squares(coef @ np.diag(np.sqrt(self.l2))) / 2
        pinned = [] if n_scores == 1 else [cp.sum(intercept) == 0]
        problem = cp.Problem(cp.Minimize(loss), pinned if self.fit_intercept else [intercept == 0])
        accuracy = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
        problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **accuracy)
        return coef.value, intercept.value[0] * self.fit_intercept

    def _sizes(self, coef):
        return np.linalg.norm(coef, axis=0) * np.ones_like(coef) if self.grouped else np.abs(coef)

    def _newton_step(self, point, slope, damping):
        """Over the nonzero weights and those that want to be. The last column is the intercept."""
        coef, n = point[:, :-1], len(self.mass)
        p = np.exp(self.log_probabilities(coef, point[:, -1]))[:, -len(point) :]
        own = self.mass[:, None] * p * (1 - p)
        # Steps are found for centred columns, which offsets cannot make ill-conditioned.
        mean = np.zeros(self.X.shape[1])
        if sparse.issparse(self.X):
            design = sparse.hstack([self.X, np.ones((n, 1))], format="csr")
        else:
            mean = np.average(self.X, axis=0, weights=self.mass) * self.fit_intercept
            design = np.column_stack([self.X - mean, np.ones(n)])
        size = self._sizes(coef)
        moving = (size > 0) | (slope[:, :-1] != 0)
        k, column = np.nonzero(np.column_stack([moving, np.full(len(coef), self.fit_intercept)]))
        right = (np.outer(slope[:, -1], np.append(mean, 0)) - slope)[k, column]
        # A group's norm bends across its direction, but not along it.
        radius, pad = np.where(size > 0, size, np.inf), ((0, 0), (0, 1))
        bend = np.pad(self.grouped * self.l1 / radius, pad)[k, column]
        along = np.pad(coef / radius, pad)[k, column]
        plain = np.append(self.l2, 0)[column] + bend
        diagonal = ((design * design).T @ own)[column, k] + plain + 1e-200
        step = np.zeros_like(point)
        if len(k) <= 200:
            x = dense(design[:, column]) * np.sqrt(self.mass[:, None])
            xp = x * p[:, k]
            hessian = (k[:, None] == k) * (x.T @ xp) - xp.T @ xp + np.diag(plain)
            hessian -= (column[:, None] == column) * np.outer(bend * along, along)
            unit = diagonal**-0.5
            scaled = np.clip(hessian * np.outer(unit, unit), -1, 1) + damping * np.eye(len(k))
            step[k, column] = unit * np.linalg.solve(scaled, unit * right)
        else:

            def times(v):
                step[k, column] = v
                pz = p * (design @ step.T)
                loss = design.T @ (self.mass[:, None] * (pz - p * pz.sum(axis=1, keepdims=True)))
                within = np.bincount(column, along * v)[column]
                return loss[column, k] + (plain + damping * diagonal) * v - bend * along * within

            hessian = LinearOperator((len(k), len(k)), times, dtype=np.float64)
            scaling = sparse.diags_array(1 / diagonal)
            step[k, column] = cg(hessian, right, rtol=1e-3, maxiter=25, M=scaling)[0]
        step[:, -1] -= step[:, :-1] @ mean
        return step

    def _search(self, point, slope, step, value):
        """The best of some lengths of the step. Weights under a lasso stop at zero."""
        side = np.where(point != 0, point, -slope)
        kinked = np.append(self.l1 > 0, False) & (not self.grouped)
        best = value, point
        for lengths in (4.0 ** -np.arange(12), 4.0 ** np.arange(1, 8)):
            for length in lengths:
                trial = point + length * step
                trial[kinked & (trial * side < 0)] = 0
                reached = self.value(trial[:, :-1], trial[:, -1])
                if reached < best[0]:
                    best = reached, trial
                elif best[0] < value or length > 1 or reached < value * (1 + 1e-13):
                    break
        return best


class Constrained(Objective):
    """With bounds, groups of columns and factors, for which only `value` and `optimum` hold."""

    def __init__(self, *data, bounds=None, feature_groups=None, penalty_factor=1, **options):
        super().__init__(*data, **options)
        d, m = self.X.shape[1], self.counts.shape[1]
        self.shape = 1 if m == 2 else m, d
        self.low, self.high = (
            np.broadcast_to(side, self.shape) for side in bounds or (-np.inf, np.inf)
        )
        self.l1, self.l2 = self.l1 * penalty_factor, self.l2 * penalty_factor
        labels = np.arange(d) if feature_groups is None else feature_groups
        self.groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def value(self, coef, intercept):
        coef = dense(coef)
        assert (self.low <= coef).all() and (coef <= self.high).all()
        loss = -np.vdot(self.counts, self.log_probabilities(coef, intercept))
        sizes = np.abs(coef * self.l1)
        if self.grouped:
            sizes = [len(g) ** 0.5 * np.linalg.norm(sizes[:, g]) for g in self.groups]
        return loss + np.sum(sizes) + self.l2 @ (coef**2).sum(axis=0) / 2

    def optimum(self):
        """The value at CVXPY's solution, which is never too low."""
        cp = pytest.importorskip("cvxpy")
        coef, intercept = cp.Variable(self.shape), cp.Variable((1, self.shape[0]))
        ones = np.ones((len(self.mass), 1))
        scores = dense(self.X) @ coef.T + ones @ intercept
        scores = cp.hstack([0 * ones, scores]) if self.shape[0] == 1 else scores
        cost = self.mass @ cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(self.counts, scores))
        scaled = coef @ np.diag(self.l1)
        if self.grouped:
            cost += sum(len(g) ** 0.5 * cp.norm(scaled[:, g], "fro") for g in self.groups)
        else:
            cost += cp.sum(cp.abs(scaled))
        cost += cp.sum_squares(coef @ np.diag(np.sqrt(self.l2))) / 2
        far = 100  # stands for infinity, and keeps the shift of all classes finite
        limits = [coef >= self.low.clip(-far), coef <= self.high.clip(None, far)]
        limits += [cp.sum(intercept) == 0] * (self.shape[0] > 1)
        accuracy = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
        problem = cp.Problem(cp.Minimize(cost), limits)
        problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **accuracy)
        return self.value(coef.value.clip(self.low, self.high), intercept.value[0])


def _per_class(scores):
    return np.column_stack([np.zeros(len(scores)), scores]) if scores.shape[1] == 1 else scores
