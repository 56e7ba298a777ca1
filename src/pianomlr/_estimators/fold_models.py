"""A fold's fit as the estimator that a scorer gets."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from .._fitting.record import Record
from .._runtime.types import Floats
from .._tuning.held_out import Seen
from .classifier import PARAMETERS, PianoClassifier


class FoldModel(PianoClassifier):
    """With every class of the whole data, and the offsets of the held-out rows."""

    _seen: Seen
    _offset: Floats | None  # since scorers cannot pass one

    def _map_scores(self, X: Any, offset: Any, finish: Callable[[Floats], Any]) -> NDArray[Any]:
        offset = self._offset if offset is None else offset
        return super()._map_scores(X, offset, lambda scores: finish(self._seen.complete(scores)))


def fold_model(
    search: Any, X: Any, fit: Record, candidate: dict[str, Any], seen: Seen, offset: Floats | None
) -> PianoClassifier:
    """With the other parameters of the `search`, and the names of X's columns."""
    parameters = {name: value for name, value in vars(search).items() if name in PARAMETERS}
    if offset is None and seen.mask.all():
        model = PianoClassifier(**parameters | candidate)
    else:
        model = FoldModel(**parameters | candidate)
        model._seen, model._offset = seen, offset
    model._adopt(X, fit.attributes())
    return model
