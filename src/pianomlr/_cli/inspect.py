"""`pianomlr inspect`."""

from pathlib import Path

from .._display import sections
from .._display.facts import describe
from .._estimators.load import load_file_model
from .terminal import show, show_json


def inspect_file(path: Path, top: int, as_json: bool) -> None:
    model = load_file_model(path)
    facts = describe(model, top)
    if as_json:
        show_json(facts)
        return
    columns = [sections.columns(model._decisions)] if model._decisions else []
    show([sections.model(facts), *columns, sections.features(facts), *sections.inference(facts)])
