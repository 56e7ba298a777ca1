import pytest

from pianomlr._data import LocalData
from pianomlr._solvers import convex


@pytest.fixture
def spy(monkeypatch):
    """From now on, `note` is given the result and the arguments of each call of `owner.name`."""

    def spy(owner, name, note):
        original = getattr(owner, name)

        def noted(*arguments, **keywords):
            result = original(*arguments, **keywords)
            note(result, *arguments, **keywords)
            return result

        monkeypatch.setattr(owner, name, noted)

    return spy


@pytest.fixture
def routes(spy, sampled):
    """The names of the sampled solver's routes that fits have taken."""
    taken = set()

    def linearised(found, data, weights, tangent, out, single=False):
        every_entry = data.n_rows * max(data.n_scores, 2)
        if tangent.leverage is not None and len(found.sample.score) < every_entry:
            taken.add("sampled")
        if single:
            taken.add("float32")

    spy(LocalData, "linearise", linearised)
    spy(LocalData, "scan", lambda *_: taken.add("streamed"))
    spy(convex.WorkingSets, "solve", lambda *_: taken.add("working sets"))
    spy(convex, "solve_in_row_space", lambda *_: taken.add("row space"))
    return taken
