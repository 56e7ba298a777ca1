"""The bar shows an estimate as an estimate, and only convergence fills it."""

import re
import subprocess
import sys

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning

from pianomlr import PianoClassifier
from pianomlr._solvers.progress import FitProgress

X, Y = (part[:300] for part in load_digits(return_X_y=True))


def last_line(capsys):
    return capsys.readouterr().err.rpartition("\r")[2].strip()


@pytest.mark.parametrize(
    ("distances", "ending"),
    [
        ([1e-2], "  0%.*about 1e-02 left"),
        ([1e-2, 1e-5], " 74%.*about 1e-05 left"),
        ([1e-2, 1e-5, np.nan], " 74%.*objective 50"),
        ([1e-4, 30, 1e-2], " 33%.*about 1e-02 left"),
        ([1e-2, 0], " 99%.*left"),
        ([np.inf], "Fitting: .*0 iterations, objective 50"),
    ],
)
def test_the_scale_is_logarithmic(distances, ending, capsys):
    progress = FitProgress(tol=1e-6)
    for iteration, distance in enumerate(distances):
        progress.show(iteration, 50.0, 50 * distance)
    progress.close()
    assert re.fullmatch(ending.strip(), last_line(capsys))


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_estimates_follow_the_true_distance_in_any_unit(l1_ratio, monkeypatch):
    shown = []
    monkeypatch.setattr(FitProgress, "show", lambda _, *figures: shown.append(figures[1:3]))
    model = PianoClassifier(1e6, l1_ratio=l1_ratio, verbose=1).fit(X, Y, sample_weight=1e6)
    objectives, left = np.transpose(shown[1:])
    assert (left > (objectives - model.objective_) / 30).all()
    assert left[-1] < 1e-2 * model.objective_ < left[0] < np.inf


def test_the_last_line_says_how_the_fit_ended(capsys):
    PianoClassifier(verbose=1).fit(X, Y)
    assert re.fullmatch("100%.*converged", last_line(capsys))
    with pytest.warns(ConvergenceWarning):
        PianoClassifier(verbose=1, max_iter=2).fit(X, Y)
    assert re.fullmatch(r"\d\d?%.*2 iterations.*max_iter", last_line(capsys))


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_log_has_a_line_for_each_iteration_and_step(l1_ratio, capsys, sampled):
    model = PianoClassifier(l1_ratio=l1_ratio, verbose=2).fit(X, Y)
    header, *lines, last = capsys.readouterr().err.splitlines()
    numbered = [line.split() for line in lines if line[:9].strip()]
    assert (header.split()[::2], last) == (["iteration", "objective"], "Status: converged")
    assert [int(line[0]) for line in numbered] == list(range(model.n_iter_ + 1))
    assert [float(line[2]) for line in numbered] == pytest.approx(model.history_.objective)
    steps = [line for line in lines if re.search(r"gain .* length .* products \d", line)]
    assert len(steps) >= model.n_iter_


def test_a_notebook_without_widgets_gets_text_and_no_warning():
    notebook = (
        "import sys, types; from pianomlr._solvers.progress import progress_bar;"
        "shell = types.SimpleNamespace(get_ipython=object);"
        "sys.modules.update({'ipykernel.zmqshell': shell, 'IPython': shell, 'ipywidgets': None});"
        "list(progress_bar(range(3))); assert 'tqdm.notebook' in sys.modules"
    )
    told = subprocess.run([sys.executable, "-c", notebook], capture_output=True, check=True).stderr
    assert b"3/3" in told
    assert b"Warning" not in told
