"""`pianomlr evaluate`."""

from pathlib import Path

from .._display import sections
from .._estimators.file_model import options_for
from .._estimators.load import load_file_model
from .._readers.reading import read_blocks
from .applying import Encoding
from .inputs import read_options
from .options import Reading
from .scoring import score_blocks
from .terminal import show, show_json


def evaluate_file(
    path: Path, data: str, target: str | None, as_json: bool, reading: Reading
) -> None:
    model = load_file_model(path)
    blocks = read_blocks(data, options_for(model, read_options(reading)))
    metrics = score_blocks(model, blocks, Encoding(model, target, reading.first_index), None)
    if as_json:
        show_json(metrics.to_dict())
    else:
        show([sections.scores(metrics), sections.per_class(metrics), sections.confusion(metrics)])
