"""What else the second release saved. tests/compat/test_releases.py opens its estimators."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pianomlr

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDER = FIXTURES / "release_a5cc02e/sklearn_1_9"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ROWS = json.loads((FIXTURES / "release_0_1_0/expected.json").read_text())
FRAME = pd.DataFrame(ROWS["X"], columns=list("abcd"))


def test_its_checkpoint_resumes(tmp_path):
    file = shutil.copy(FOLDER / "fit.checkpoint", tmp_path)
    model = pianomlr.PianoClassifier(l1_ratio=0.5, bounds=(-1, 1), checkpoint=file)
    model.fit(FRAME, ROWS["y"])
    assert model.history_.objective[0] == pytest.approx(EXPECTED["checkpoint"], rel=1e-10)
    assert model.converged_


def test_its_path_result_and_summary_are_whole():
    found, expected = pickle.loads((FOLDER / "others.pickle").read_bytes()), EXPECTED["others"]
    assert found["path"].objectives.tolist() == expected["path"]
    assert found["path"].model(3).predict(FRAME).shape == (60,)
    with pytest.raises(AttributeError, match="Run path again"):
        _ = found["path"].bic
    assert found["result"].objective == expected["result"]
    assert repr(found["summary"]) == expected["summary"]


def test_a_summary_with_names_can_be_pickled_too():
    summary = pianomlr.load(FOLDER / "unpenalised.piano").summary()
    assert repr(pickle.loads(pickle.dumps(summary))) == repr(summary)
