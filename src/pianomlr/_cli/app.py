"""The commands and their arguments. Each imports its work only when it runs."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from .options import Columns, Json, Reading, Reference, Results, Settings, expanding_groups, option
from .terminal import talking_to_user

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

DataFile = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        show_default=False,
        help="CSV, TSV, xlsx, Parquet, Feather, JSON Lines, ARFF, fastText, svmlight or npz, "
        "compressed or not; - is stdin.",
    ),
]
ModelFile = Annotated[
    Path, typer.Argument(metavar="MODEL", show_default=False, help="Written by fit or by save().")
]
Target = Annotated[
    str | None,
    option("--target", "-t", metavar="COLUMN", help="The column of classes, by name or position."),
]


def _print_version(asked: bool) -> None:
    if asked:
        import pianomlr

        typer.echo(f"pianomlr {pianomlr.__version__}")
        raise typer.Exit


@app.callback()
def _pianomlr(
    version: Annotated[
        bool, option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Multinomial logistic regression: from your file to a model, predictions and a report."""


@app.command()
@expanding_groups
def fit(
    data: DataFile,
    *,
    target: Target = None,
    output: Annotated[Path, option("--output", "-o", metavar="MODEL", help="Where to save it.")],
    scheduler: Annotated[
        str | None,
        option(metavar="ADDRESS", help="Fit on this Dask cluster; DATA is a folder of Parquet."),
    ] = None,
    results: Results,
    settings: Settings,
    columns: Columns,
    reading: Reading,
) -> None:
    """Fit a model to a file and save it."""
    with talking_to_user():
        from .fit import fit_file

        arguments = data, target, output, results, settings, columns, reading
        if scheduler is None:
            return fit_file(*arguments)
        from .cluster import connected

        with connected(scheduler):
            fit_file(*arguments, on_cluster=True)


@app.command()
@expanding_groups
def predict(
    model: ModelFile,
    data: DataFile,
    *,
    proba: Annotated[bool, option("--proba", help="Add every class's probability.")] = False,
    top_k: Annotated[
        int | None, option(metavar="K", min=1, help="Give the K likeliest classes instead.")
    ] = None,
    keep: Annotated[
        list[str] | None, option(metavar="COLUMNS", help="Copy these, such as an identifier.")
    ] = None,
    output: Annotated[
        Path | None, option("--output", "-o", metavar="FILE", help="Write here, not to stdout.")
    ] = None,
    reading: Reading,
) -> None:
    """Print a CSV of predictions, one row for each row of DATA."""
    with talking_to_user():
        from .predict import predict_file

        predict_file(model, data, proba, top_k, keep, output, reading)


@app.command()
@expanding_groups
def evaluate(
    model: ModelFile,
    data: DataFile,
    *,
    target: Target = None,
    as_json: Json = False,
    reading: Reading,
) -> None:
    """Score a model on labelled rows: accuracy, macro F1, AUC, log loss and confusion."""
    with talking_to_user():
        from .evaluate import evaluate_file

        evaluate_file(model, data, target, as_json, reading)


@app.command()
def inspect(
    model: ModelFile,
    top: Annotated[int, option(metavar="N", min=1, help="Features to list. Default: 20.")] = 20,
    as_json: Json = False,
    weights: Annotated[bool, option("--weights", help="Print every weight as CSV.")] = False,
    reference: Reference = None,
) -> None:
    """Show a model's settings, convergence and selected features."""
    with talking_to_user():
        from .inspect import inspect_file

        inspect_file(model, top, as_json, weights, reference)


@app.command()
def demo() -> None:
    """Fit a sparse model to handwritten digits, to see that everything works."""
    with talking_to_user():
        from .demo import run_demo

        run_demo()


def main() -> None:
    # A short command is mostly imports, whose many objects the collector would go over and over.
    gc.set_threshold(100_000)
    try:
        app(prog_name="pianomlr")
    finally:
        gc.freeze()
