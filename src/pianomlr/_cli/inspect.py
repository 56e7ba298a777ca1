"""`pianomlr inspect`."""

from pathlib import Path

import polars as pl

from .._display import sections, weights
from .._display.facts import describe
from .._estimators.load import load
from .._tables.messages import InputError
from .applying import Predictor
from .inputs import resolve_class
from .output import csv_cells, csv_output
from .terminal import show, show_json


def inspect_file(
    path: Path, top: int, as_json: bool, all_weights: bool, reference: str | None
) -> None:
    if as_json and all_weights:
        raise InputError("Give --json or --weights, not both.")
    model, loaded = Predictor.load(path), load(path)
    classifier, schema = getattr(loaded, "classifier", loaded), model.schema
    base = resolve_class(model.labels, reference)
    if all_weights:
        with csv_output(None) as writer:
            for part in weights.listing(classifier, schema, base):
                columns = [
                    csv_cells(cells) if isinstance(cells, list) else pl.Series(cells).fill_nan(None)
                    for cells in part.values()
                ]
                writer.write(list(part), columns)
        return
    facts = describe(classifier, schema, top, base)
    if as_json:
        show_json(facts)
        return
    columns_used = [sections.columns(schema.decisions)] if schema.decisions else []
    show(
        [sections.model(facts), *columns_used, sections.features(facts), *sections.inference(facts)]
    )
