"""Formulas, against formulaic's own matrices and against numerical derivatives."""

import copy
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from inference import textbook
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

import pianomlr
from pianomlr import PianoClassifier, PianoClassifierCV, TableClassifier
from pianomlr._storage import model_file
from pianomlr._tables.formula.trees import FUNCTIONS, evaluate

N = 300
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, N),
            "net income": rng.lognormal(3, 0.5, N),
            "sex": rng.choice(["m", "f"], N, p=[0.7, 0.3]),
            "school": pd.Categorical.from_codes(rng.integers(3, size=N), ["low", "mid", "high"]),
            "wave": rng.choice([9, 10, 11], N),
            "town": rng.choice([f"t{k:02}" for k in range(20)], N),
        }
    )
    scores = np.outer(frame.age / 40 - 1 + (frame.sex == "f"), [0, 0.7, -0.3])
    return frame, (scores + rng.gumbel(size=(N, 3))).argmax(axis=1)


def fit(formula, X, y, weight=None, **options):
    return TableClassifier(PianoClassifier(0, tol=1e-12), formula=formula, **options).fit(
        X, y, weight
    )


@pytest.mark.parametrize(
    "formula",
    [
        "age * sex + school",
        "(age + sex + school)**2 - age:sex",
        "sex:school",
        "school / age",
        "0 + school + sex + age:sex",
        "~ C(wave) * center(age) + scale(`net income`) + standardize(age ** 2)",
        "C(school, contr.treatment('high')) + C(sex, Treatment(reference='m')):age",
        "np.log(Q('net income')):sex + {age / 10} + I(-age**2 / 100) + np.sin(np.pi * age / 50)",
        "C(age > 50) * I(sex == 'f') + I((school != 'mid') & (wave >= 10))",
        "C(wave, levels=[11, 9, 10]) + np.maximum(age - 60, 0)",
        "poly(age, 3) * sex + poly(wave, degree=2, raw=True)",
        "bs(age, df=5) + bs(`net income`, knots=[20], degree=2, extrapolation='extend')",
        "bs(age, df=4, lower_bound=30, upper_bound=70, extrapolation='clip')",
        "cr(age, df=3, constraints='center', lower_bound=30, upper_bound=70):sex",
        "0 + cr(age, knots=[40, 60])",
        ". - town",
    ],
)
def test_the_fit_is_that_of_formulaics_matrix(people, formula, tmp_path):
    frame, y = people
    matrix = formulaic.model_matrix(formula, frame)
    plain = PianoClassifier(0, tol=1e-12, fit_intercept="Intercept" in matrix)
    expected = plain.fit(matrix.drop(columns="Intercept", errors="ignore"), y).summary().table
    fit(formula, frame, y).save(tmp_path / "model")
    model = pianomlr.load(tmp_path / "model")
    found = model.summary(frame, y).table
    assert_allclose(np.sort(found["z"]), np.sort(expected["z"]), atol=1e-4)
    assert_allclose(np.sort(found["std_error"]), np.sort(expected["std_error"]), rtol=1e-4)
    new = frame[frame.sex == "m"][:7].assign(age=np.linspace(25, 75, 7))
    theirs = matrix.model_spec.get_model_matrix(new).drop(columns="Intercept", errors="ignore")
    assert_allclose(
        model.predict_proba(pl.from_pandas(new)), plain.predict_proba(theirs), atol=1e-5
    )
    for again in (pickle.loads(pickle.dumps(model)), clone(model).fit(frame, y)):
        assert_allclose(again.predict_proba(new), model.predict_proba(new), atol=1e-9)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_functions_derivatives(name):
    inputs = np.random.default_rng(0).uniform(0.5, 3, (20, 2))
    tree = [name, ["inputs", 0], ["inputs", 1]][: 1 + len(FUNCTIONS[name].partials)]
    for by, step in enumerate(1e-6 * np.eye(2)):
        expected = (evaluate(tree, inputs + step)[0] - evaluate(tree, inputs - step)[0]) / 2e-6
        slope = evaluate(tree, inputs, by)[1]
        assert_allclose(0 if slope is None else slope, expected, atol=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(age) * sex + school / I(age**2 / 100)",
        "bs(age, df=4, extrapolation='extend') + sex + school",
        "cr(age, df=2, constraints='center'):sex + school",
    ],
)
def test_effects_and_margins_follow_the_formula_back_to_the_columns(people, formula):
    (frame, y), weight = people, 1 + np.arange(N) % 3 / 2
    model = fit(formula, frame, y, weight)
    design = {"sample_weight": weight, "y": y, "strata": frame.wave, "clusters": frame.town}
    summary, spec = (
        model.summary(frame, **design),
        formulaic.model_matrix(formula, frame).model_spec,
    )
    ages = [spec.get_model_matrix(frame.assign(age=frame.age + h)) for h in (1e-3, -1e-3)]

    def at(**values):
        return spec.get_model_matrix(frame.assign(**values))

    def mean(theta, matrix):
        return weight @ textbook.probabilities(theta, matrix.to_numpy()) / weight.sum()

    def check(found, key, function):
        value, error = textbook.delta_method(
            function, summary.table["estimate"], summary.covariance
        )
        assert_allclose([found[key], found["std_error"]], [value, error], rtol=1e-4, atol=1e-8)

    pairs = [ages, (at(sex="m"), at(sex="f"))]
    pairs += [(at(school=level), at(school="low")) for level in ("mid", "high")]
    effects, units = model.marginal_effects(frame, **design), [2e-3, 1, 1, 1]
    assert effects["term"].tolist() == ["age", "sex=m", "school=mid", "school=high"] * 3
    check(
        effects, "effect", lambda t: np.array([mean(t, a) - mean(t, b) for a, b in pairs]).T / units
    )
    grid = [at(age=age, school=school) for age in (30, 55.5) for school in ("high", "low")]
    margins = model.margins(frame, {"age": [30, 55.5], "school": ["high", "low"]}, **design)
    check(margins, "probability", lambda theta: np.array([mean(theta, one) for one in grid]).T)


def test_a_formula_of_main_effects_agrees_with_a_plain_table(people):
    frame, y = people[0][["age", "school", "town"]], people[1]
    baseline = {"school": "mid", "town": "t03"}
    models = [
        TableClassifier(PianoClassifier(0, firth=True), formula=formula, baseline=baseline).fit(
            frame, y
        )
        for formula in ("age + school + town", None)
    ]
    for discrete in (True, False):
        found, expected = (
            pd.DataFrame(model.marginal_effects(frame, discrete=discrete)).set_index(
                ["class", "term"]
            )
            for model in models
        )
        assert_allclose(found, expected.loc[found.index], atol=1e-6)
    assert_allclose(*(model.margins(frame, {"town": ["t03", "t07"]})["low"] for model in models))


@pytest.mark.parametrize("formula", [None, "town + scale(age)"])
def test_a_penalised_model_of_many_levels(people, formula):
    frame, y = people[0][["town", "age"]], people[1]
    warnings.filterwarnings("ignore", "The margin.* no standard errors")
    model = TableClassifier(formula=formula).fit(frame, y)
    assert sparse.issparse(model._analysis(frame, "model", None).X)
    means = {town: model.predict_proba(frame.assign(town=town)).mean(0) for town in set(frame.town)}
    assert_allclose(model.margins(frame, {"town": "t05"})["probability"], means["t05"])
    effects = pd.DataFrame(model.marginal_effects(frame, discrete=True)).groupby("term").effect
    [baseline] = {town for town in means if f"town={town}" not in effects.groups}
    assert_allclose(effects.get_group("town=t05"), means["t05"] - means[baseline])


def test_baselines_names_and_terms(people):
    frame, y = people
    frame = frame.assign(smokes=frame.wave > 9, school=frame.school.cat.add_categories("none"))
    frame["school"] = frame.school.cat.reorder_categories(["none", "mid", "low", "high"])
    model = fit("C(school) + np.log(age) * sex + smokes", frame, y)
    assert model.feature_names_in_.tolist() == [
        *("school=low", "school=high", "np.log(age)", "sex=m", "smokes=true", "np.log(age):sex=m")
    ]
    summary = model.summary(frame, y)
    terms = ["C(school)", "np.log(age)", "sex", "smokes", "np.log(age):sex"]
    assert (summary.tests["term"].tolist(), summary.tests["df"].tolist()) == (
        terms,
        [4, 2, 2, 2, 2],
    )
    assert summary.wald("school") == summary.wald(["school=low", "school=high"])
    assert summary.wald("sex : log(age)") == summary.wald("np.log(age):sex=m")
    assert fit("C(wave)", frame, y).feature_names_in_.tolist() == ["wave=10", "wave=11"]
    assert fit("sex", frame, y, baseline={"sex": "m"}).feature_names_in_.tolist() == ["sex=f"]
    dotted = frame.rename(columns={"age": "age.years"})
    assert fit("age.years + log(age.years)", dotted, y).n_features_in_ == 2


def test_a_term_is_one_group_of_a_penalty_and_is_standardised(people):
    frame, y = people
    formula = "poly(age, 2, raw=True) + school + sex + school:sex"
    options = {"alpha": 5, "l1_ratio": 1, "grouped": True, "tol": 1e-10}
    estimator = PianoClassifier(**options, penalty_factor={"sex": 0})
    model = TableClassifier(estimator, formula=formula).fit(frame, y)
    matrix = formulaic.model_matrix(formula, frame).to_numpy()[:, 1:].copy()
    matrix[:, :2] = (matrix[:, :2] - matrix[:, :2].mean(0)) / matrix[:, :2].std(0)
    by_hand = {"feature_groups": [0, 0, 1, 1, 2, 3, 3], "penalty_factor": [1, 1, 1, 1, 0, 1, 1]}
    assert_allclose(
        model.coef_, PianoClassifier(**options, **by_hand).fit(matrix, y).coef_, atol=1e-4
    )
    assert 0 < np.count_nonzero(model.coef_.any(axis=0)) < 7


def test_what_a_derivative_or_a_spline_cannot_know_gets_a_warning(people):
    frame, y = people
    with pytest.warns(UserWarning, match="steps in 'age'"):
        fit("I(age > 50) + wave", frame, y).marginal_effects(frame)
    with pytest.warns(UserWarning, match="no finite derivative by 'wave'"):
        effects = fit("sqrt(wave - 9) + age", frame, y).marginal_effects(frame)
    assert np.isnan(effects["low"]).tolist() == [True, False] * 3
    with pytest.warns(UserWarning, match="extended beyond its range"):
        fit("bs(age, df=4)", frame, y).predict(frame.assign(age=85))


def test_an_empty_cell_has_no_margin(people):
    frame, y = people
    kept = (frame.sex == "m") | (frame.school != "high")
    model = fit("sex * school", frame[kept], y[kept] == 0)
    assert model.summary().wald("sex:school")["df"] == 1
    with pytest.warns(UserWarning, match="cannot determine"):
        found = model.margins(frame[kept], {"school": "high", "sex": ["f", "m"]})
    assert np.isnan(found["probability"]).tolist() == [True, False] * 2


@pytest.mark.parametrize("formula", [None, "scale(age) * sex"])
@pytest.mark.parametrize("kind", [pd.Series, pl.Series, pa.array, list, np.array])
def test_drop_is_the_analysis_of_the_complete_rows(people, formula, kind, tmp_path):
    frame, y = people[0][["age", "sex", "town"]].copy(), people[1].astype(str).astype(object)
    frame.loc[:9, "age"], frame.loc[5:14, "sex"], frame.loc[20:30, "town"] = np.nan, None, None
    y[40] = None
    kept = frame[["age", "sex"]].notna().all(axis=1).to_numpy() & (y != None)  # noqa: E711
    rows = {"y": y, "sample_weight": 1.5 + np.arange(N) % 2}
    design = {"clusters": np.arange(N) % 7, "strata": np.arange(N) % 2}

    def analysis(model, X, pick):
        given = {name: pick(value) for name, value in (rows | design).items()}
        model.fit(X, **{name: given[name] for name in rows}).save(tmp_path / "model")
        model = pianomlr.load(tmp_path / "model")
        summary, effects = model.summary(X, **given), model.marginal_effects(X, **given)
        return summary.notes[0], np.append(summary.table["z"], effects["low"])

    model = TableClassifier(PianoClassifier(0), formula=formula, drop="town", missing="drop")
    with pytest.warns(UserWarning, match=r"Left out 16 of 300 rows.*'age' \(10\)") as caught:
        note, found = analysis(model, frame, lambda value: kind(value.tolist()))
    assert len(caught) == 1
    assert note == "The fit left out 16 incomplete rows."
    with pytest.warns(UserWarning, match="Filled in"):
        assert len(model.predict(frame)) == N
    assert_allclose(found, analysis(clone(model), frame[kept], lambda value: value[kept])[1])


def test_what_drop_cannot_do_is_named(people):
    warnings.filterwarnings("ignore", "Left out")
    frame, y = people[0][["age"]].assign(tick=np.where(np.arange(N) % 2, "x", None)), people[1]
    listed = PianoClassifierCV(cv=[(np.arange(50), np.arange(50, 100))])
    for estimator, X, labels, message in [
        (None, frame, y, "'tick' is of no use in the complete rows"),
        (None, frame.assign(age=frame.age.where(frame.tick.isna())), y, "no complete row"),
        (None, frame, y[1:], "y has 299 rows, but X has 300"),
        (listed, frame, y, "cv lists rows by position"),
    ]:
        with pytest.raises(ValueError, match=message):
            TableClassifier(estimator, missing="drop").fit(X, labels)
    with pytest.raises(ValueError, match="missing must be one of"):
        TableClassifier(missing="omit").fit(frame, y)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + height", "names 'height', but X has no such column"),
        ("np.log(height)", "names 'height'"),
        (". - height", "names 'height'"),
        ("y ~ age", "one right-hand side"),
        ("age +* (", "cannot be read"),
        ("1", "no term besides the intercept"),
        (["age"], "formula must be text"),
        ("2:age", "constant outside"),
        ("np.log(sex)", "'sex' is a category"),
        ("np.log(wave - 9)", r"X, row \d+: 'np.log\(wave - 9\)' in the formula is not a finite"),
        ("I(age ^ 2)", r"write a power with \*\*"),
        ("I(sex == 'x')", "the levels of 'sex' are 'f', 'm'"),
        ("C(sex, Treatment('x'))", "no row with the level 'x'"),
        ("C(sex, contr.sum)", "C takes only levels"),
        ("C(sex, levels=['m'])", "levels of 'sex' lack 'f'"),
        ("wave + C(wave)", "both as a number and within C"),
        ("age + I(2)", "names no column"),
        ("C(age + 1)", "C takes a column"),
        ("poly(wave, 3)", "more than 3 different values"),
        ("bs(age, knots=[10])", "knots must increase"),
        ("bs(age, colour=1)", "unexpected keyword argument 'colour'"),
        ("exp(poly(age, 2))", "several columns"),
        ("np.log(age, age)", "log takes 1 argument"),
        ("age.clip(30)", "never run code"),
        ("np.load('x')", "never run code"),
        ("I([a for a in age])", "never run code"),
        ("I(age[0])", "never run code"),
    ],
)
def test_a_bad_formula_is_named(people, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, *people)


def test_a_bad_at_is_named(people):
    model = fit("np.log(age) + sex", *people)
    for at, message in [
        ({"sex": ["f", "x"]}, "'x' is no level of 'sex'. Its levels are 'f', 'm'"),
        ({"town": "t01"}, "'town', which is none of the model's numbers and categories"),
        ({"age": "old"}, "takes finite numbers"),
        ({"age": [30, 0]}, "at: the formula has no finite value"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.margins(people[0], at)


def test_a_model_file_never_runs_code(people, tmp_path):
    frame, y = people
    file, trace = tmp_path / "model", tmp_path / "trace"
    model = fit("np.log(age)", frame, y)
    model.save(file)
    saved, code = model_file.read(file), f"I(open({str(trace)!r}, 'w').write('x') + age)"

    def altered(**changes):
        content = copy.deepcopy(saved)
        content["reading"]["choices"]["formula"] = code
        formula = content["reading"]["table"]["formula"]
        formula["text"] = formula["products"][0]["term"] = code
        formula["products"][0]["factors"][0] |= changes
        model_file.write(file, content)
        return pianomlr.load(file)

    assert_array_equal(altered().predict_proba(frame), model.predict_proba(frame))
    with pytest.raises(ValueError, match="never run code"):
        altered().fit(frame, y)
    for tree in (code, ["eval", code], ["save", 1.0], ["inputs", 5], ["inputs", 0, 0], [], None):
        with pytest.raises(ValueError, match="damaged"):
            altered(tree=tree)
    assert not trace.exists()


def test_a_saved_formula_keeps_its_meaning():
    folder = Path(__file__).parents[1] / "fixtures/version_0_2_0/formula"
    expected = json.loads((folder / "expected.json").read_text())
    model, X = pianomlr.load(folder / "model.piano"), pd.DataFrame(expected["X"])
    assert_allclose(model.predict_proba(X), expected["probabilities"], rtol=1e-12)
    assert_allclose(model.margins(X, {"c": "z"})["std_error"], expected["errors"], rtol=1e-12)


def test_a_saved_formula_needs_neither_formulaic_nor_pandas(people, tmp_path):
    fit("bs(age, df=4) + sex", *people).save(tmp_path / "model")
    script = (
        "import sys; sys.modules.update(formulaic=None, pandas=None, matplotlib=None)\n"
        "import pianomlr, polars\n"
        "print(pianomlr.load('model').predict(polars.DataFrame({'age': [70], 'sex': ['f']})))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"[1]"


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (".", ["Age", "net income", "0", "1"]),
        ("0 + . - age - `0`", ["net income", "1"]),
        (". - Q('net income') - `1` - y", ["Age", "0"]),
        (". + age + net_income", ["Age", "net income", "0", "1"]),
        ("`1` * age + I(`1` ** 2)", ["1", "Age", "I(`1` ** 2)", "1:Age"]),
    ],
)
def test_a_dot_and_a_minus_mean_columns_however_they_are_spelt(people, formula, expected):
    rng, names = np.random.default_rng(1), ["Age", "net income", "0", "1"]
    frame = pd.DataFrame(rng.normal(size=(N, 4)), columns=names).assign(y=people[1])
    model = fit(formula, frame, frame.y)
    assert model.feature_names_in_.tolist() == expected
    assert model.classifier.fit_intercept != formula.startswith("0")


def test_the_values_of_at_may_be_any_librarys(people):
    model = fit("age + sex", *people)
    expected = model.margins(people[0], {"age": [30, 40], "sex": ["f"]})["probability"]
    for series in (pa.array, pl.Series, pd.Series):
        at = {"age": series([30, 40]), "sex": series(["f"])}
        assert_array_equal(model.margins(people[0], at)["probability"], expected)
