"""`pianomlr evaluate`."""

from pathlib import Path

from .._display import verdict
from .._readers.reading import read_blocks
from .applying import Encoding, Predictor
from .inputs import read_options
from .options import Reading
from .scoring import score_blocks
from .terminal import show, show_json


def evaluate_file(
    path: Path, data: str, target: str | None, as_json: bool, reading: Reading
) -> None:
    model = Predictor.load(path)
    blocks = read_blocks(data, model.read_options(read_options(reading)))
    metrics = score_blocks(model, blocks, Encoding(model, target, reading.first_index), None)
    if as_json:
        show_json(metrics.to_dict())
    else:
        show([verdict.scores(metrics), verdict.per_class(metrics), verdict.confusion(metrics)])
