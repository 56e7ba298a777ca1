"""Best subsets of `feature_groups`, against exhaustive search."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.selection.subsets import GROUP_KINDS, global_optimum, puzzle
from pianomlr import PianoClassifier, PianoClassifierCV, path
from pianomlr._solvers.l0.group_tableau import GroupTableau
from pianomlr._solvers.l0.tableau import Slots


def groups_in_use(coef, group):
    used = coef != 0
    found = np.unique(group[used.any(axis=0)])
    assert (used == np.isin(group, found)).all()
    return found.tolist()


@pytest.mark.parametrize("seed", range(9))
def test_small_problems_reach_the_global_optimum(seed):
    problem = puzzle(seed, GROUP_KINDS)
    X = sparse.csr_array(problem.X) if seed % 2 else problem.X
    model = PianoClassifier(**problem.options).fit(X, problem.y)
    assert model.objective_ == pytest.approx(global_optimum(problem), rel=1e-6)
    used = groups_in_use(model.coef_, problem.options["feature_groups"])
    assert len(used) <= problem.options.get("max_nonzero", np.inf)


def test_the_tableau_ranks_moves_as_the_quadratic_does():
    rng = np.random.default_rng(0)
    group = np.array([3, 0, 1, 3, 5, 1, 4, 0, 3, 6, -1])
    roots = rng.normal(size=(2, 11, 14))
    hessian, pull = roots @ roots.swapaxes(1, 2), rng.normal(size=(2, 11))
    price = np.where(group < 0, 0, 0.01 * (1 + group))

    def value(labels):
        on = np.isin(group, [*labels, -1])
        best = np.linalg.solve(hessian[:, on][:, :, on], pull[:, on, None])[..., 0]
        return sum(0.01 * (1 + label) for label in labels) - np.vdot(best, pull[:, on]) / 2

    held, others = {0, 3, 4}, {1, 5, 6}
    slots = Slots(np.isin(group, [*held, -1])[None], (group >= 0)[None], price[None])
    tableau = GroupTableau(hessian[None].copy(), -pull[None], np.zeros((1, 2, 11)), slots, group)
    moves = [{one} for one in held | others] + [{a, b} for a in held for b in others]
    ranked = sorted(moves, key=lambda move: value(held ^ move))
    assert [set(move) for move in tableau.neighbours(15, True)] == ranked
    for entering, waiting in ((True, others), (False, held)):
        moved = set()
        for label in (order := tableau.greedy(5, entering, False)):
            assert label == min(waiting - moved, key=lambda one: value(held ^ (moved | {one})))
            moved.add(label)
        assert len(order) == 3


def test_groups_too_many_and_too_wide_to_model():
    rng = np.random.default_rng(0)
    levels = np.arange(3000) % 600
    numbers = rng.normal(size=(3000, 80))
    X = sparse.hstack([sparse.csr_array(numbers), sparse.eye_array(600, format="csr")[levels]])
    group = np.append(np.arange(80) % 40, np.full(600, 40))
    scores = 2 * rng.normal(size=(600, 3))[levels] + numbers[:, [7, 62]] @ (1 - 2 * np.eye(2, 3))
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    model = PianoClassifier(max_nonzero=3, grouped=True, feature_groups=group).fit(X, y)
    assert groups_in_use(model.coef_, group) == [7, 22, 40]
    alone = PianoClassifier().fit(X.tocsr()[:, np.isin(group, [7, 22, 40])], y)
    assert model.objective_ == pytest.approx(alone.objective_, rel=2e-6)


@pytest.mark.filterwarnings("ignore:A better model")
def test_sizes_count_groups_in_paths_and_warm_starts():
    problem = puzzle(1, GROUP_KINDS)
    X, y, group = problem.X, problem.y, problem.options["feature_groups"]
    options = {"grouped": True, "feature_groups": group, "penalty_factor": 1.0 * (group != 2)}
    found = path(X, y, max_nonzeros=[0, 1, 2, 3, 20], **options)
    used = [groups_in_use(coef.toarray(), group) for coef in found.coefs]
    assert list(map(len, used)) == [1, 2, 3, 4, 9] and all(2 in labels for labels in used)
    model = found.model(4).set_params(warm_start=True, max_nonzero=2).fit(X, y)
    assert model.objective_ == pytest.approx(found.objectives[2], rel=1e-6)
    search = PianoClassifierCV(max_nonzeros=2, cv=2, **options).fit(X, y)
    assert len(groups_in_use(search.coef_, group)) == 1 + search.max_nonzero_


def test_a_lasso_beside_the_limit():
    problem = puzzle(1, GROUP_KINDS)
    X, y, group = problem.X, problem.y, problem.options["feature_groups"]
    options = {"alpha": 1, "l1_ratio": 1, "grouped": True}
    model = PianoClassifier(max_nonzero=1, feature_groups=group, **options).fit(X, y)
    alone = [
        PianoClassifier(feature_groups=group[on], **options).fit(X[:, on], y).objective_
        for on in np.unique(group)[:, None] == group
    ]
    assert model.objective_ == pytest.approx(min(alone), rel=2e-6)
