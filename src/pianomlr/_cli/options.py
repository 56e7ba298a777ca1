"""Groups of command-line options, each declared once as a dataclass."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer


def expanding_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter, and hand the command the dataclass."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in parameters if is_dataclass(p.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**given: Any) -> None:
        built = {
            name: group(**{field: given.pop(field) for field in fields[name]})
            for name, group in groups.items()
        }
        command(**given, **built)

    flat = [p for p in parameters if p.name not in groups]
    flat += [p for group in fields.values() for p in group.values()]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    run.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [p.replace(kind=p.KEYWORD_ONLY) for p in flat]
    )
    return run


def option(*names: str, help: str, panel: str | None = None, **settings: Any) -> Any:
    settings.setdefault("metavar", " ")  # A switch takes no value, so none is shown.
    return typer.Option(*names, help=help, rich_help_panel=panel, show_default=False, **settings)


def _one_character(value: str | None) -> str | None:
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value or "", value)
    if value is not None and (len(value) != 1 or value in '"\r\n'):
        raise typer.BadParameter("give one character other than a quote, or tab or space")
    return value


def _point_or_comma(value: str | None) -> str | None:
    if value not in (None, ".", ","):
        raise typer.BadParameter("give . or ,")
    return value


def _kind_of_errors(value: str | None) -> str | None:
    if value not in (None, "model", "robust", "survey"):
        raise typer.BadParameter("give model, robust or survey")
    return value


def _fraction(value: float | None) -> float | None:
    if value is not None and not 0 < value < 1:
        raise typer.BadParameter("give a fraction between 0 and 1, such as 0.2")
    return value


Json = Annotated[bool, option("--json", help="Print JSON instead of tables.")]
Reference = Annotated[
    str | None, option(metavar="CLASS", help="Give the weights as log odds against this class.")
]

_reading = functools.partial(option, panel="Reading the file (all detected unless given)")
_columns = functools.partial(option, panel="Columns (by name or position; A,B or repeated)")
_penalty = functools.partial(option, panel="Penalty")
_analysis = functools.partial(option, panel="Analysis (with --alpha 0 or --firth)")
_solving = functools.partial(option, panel="Solving")


@dataclass(frozen=True)
class Results:
    """How a fit is scored and shown."""

    test: Annotated[str | None, option(metavar="FILE", help="Held-out rows to score.")] = None
    holdout: Annotated[
        float | None,
        option(metavar="FRACTION", callback=_fraction, help="Score this share; fit the rest."),
    ] = None
    report: Annotated[Path | None, option(metavar="FILE.html", help="Write a report.")] = None
    errors: Annotated[
        str | None,
        _analysis(
            metavar="KIND",
            callback=_kind_of_errors,
            help="Standard errors: model, robust or survey.",
        ),
    ] = None
    clusters: Annotated[
        str | None, _analysis(metavar="COLUMN", help="Rows drawn together; alone, robust errors.")
    ] = None
    strata: Annotated[
        str | None, _analysis(metavar="COLUMN", help="A survey's strata; gives survey errors.")
    ] = None
    reference: Reference = None
    as_json: Json = False


@dataclass(frozen=True)
class Reading:
    encoding: Annotated[str | None, _reading(metavar="NAME", help="Such as cp1252.")] = None
    separator: Annotated[
        str | None,
        _reading(metavar="CHAR", callback=_one_character, help="Between cells; also tab or space."),
    ] = None
    quotes: Annotated[
        bool | None,
        _reading(
            "--quotes/--no-quotes", help="Whether quotation marks enclose cells, or are text."
        ),
    ] = None
    decimal: Annotated[
        str | None, _reading(metavar="CHAR", callback=_point_or_comma, help="The decimal mark.")
    ] = None
    header: Annotated[
        bool | None, _reading("--header/--no-header", help="Whether a row names the columns.")
    ] = None
    skip_lines: Annotated[
        int | None, _reading(metavar="N", min=0, help="Lines above the table.")
    ] = None
    sheet: Annotated[str | None, _reading(metavar="NAME", help="The sheet of a workbook.")] = None
    transpose: Annotated[
        bool, _reading("--transpose", help="Each row is a feature, named in the first column.")
    ] = False
    missing: Annotated[
        list[str] | None, _reading(metavar="TEXT", help="Another spelling of missing; repeatable.")
    ] = None
    not_missing: Annotated[
        list[str] | None, _reading(metavar="TEXT", help="A real value, such as NA; repeatable.")
    ] = None
    first_index: Annotated[
        int | None, _reading(metavar="0|1", min=0, max=1, help="Of svmlight's features.")
    ] = None


@dataclass(frozen=True)
class Columns:
    use: Annotated[list[str] | None, _columns(metavar="COLUMNS", help="Use only these.")] = None
    drop: Annotated[list[str] | None, _columns(metavar="COLUMNS", help="Leave these out.")] = None
    number: Annotated[
        list[str] | None, _columns(metavar="COLUMNS", help="Numbers; other cells count as missing.")
    ] = None
    category: Annotated[
        list[str] | None, _columns(metavar="COLUMNS", help="Categories, one-hot encoded.")
    ] = None
    text: Annotated[
        list[str] | None, _columns(metavar="COLUMNS", help="Free text, turned into TF-IDF.")
    ] = None
    baseline: Annotated[
        list[str] | None,
        _columns(metavar="COLUMN=LEVEL", help="Compare a category's levels with this; repeatable."),
    ] = None
    standardize: Annotated[
        bool | None,
        _columns(
            "--standardize/--no-standardize",
            help="Scale numbers to unit deviation. Default: tables, not sparse matrices.",
        ),
    ] = None
    formula: Annotated[
        str | None, _columns(metavar="TERMS", help="Such as 'age * sex + log(income)'.")
    ] = None
    weights: Annotated[
        str | None, _columns(metavar="COLUMN", help="Each row's count or sampling weight.")
    ] = None
    complete_cases: Annotated[
        bool, _columns("--complete-cases", help="Leave out rows with gaps in the columns in use.")
    ] = False


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters, where None leaves its default."""

    alpha: Annotated[
        float | None, _penalty(metavar="X", min=0, help="Strength; 0 for none. Default: 1.")
    ] = None
    l1_ratio: Annotated[
        float | None,
        _penalty(metavar="X", min=0, max=1, help="0 is L2 (default); 1 is L1, which selects."),
    ] = None
    grouped: Annotated[
        bool,
        _penalty("--grouped", help="Select whole features and categories, not single weights."),
    ] = False
    nonnegative: Annotated[bool, _penalty("--nonnegative", help="Allow no weight below 0.")] = False
    max_nonzero: Annotated[
        int | None, _penalty(metavar="N", min=1, help="Keep at most N weights (or features).")
    ] = None
    l0_alpha: Annotated[
        float | None, _penalty(metavar="X", min=0, help="The price of each nonzero weight.")
    ] = None
    relax: Annotated[
        float | None,
        _penalty(metavar="X", min=0, max=1, help="Undo this share of L1's shrinkage."),
    ] = None
    cv: Annotated[
        bool,
        _penalty("--cv", help="Cross-validate alpha, or the size up to --max-nonzero."),
    ] = False
    folds: Annotated[int | None, _penalty(metavar="N", min=2, help="For --cv. Default: 5.")] = None
    shuffle: Annotated[
        bool, _penalty("--shuffle", help="For --cv: folds of shuffled rows, the same every time.")
    ] = False
    balanced: Annotated[
        bool, _solving("--balanced", help="Give every class the same total weight.")
    ] = False
    solver: Annotated[str | None, _solving(metavar="NAME", help="Default: auto.")] = None
    tol: Annotated[
        float | None, _solving(metavar="X", help="Relative distance from the optimum to stop at.")
    ] = None
    prove: Annotated[
        bool, _solving("--prove", help="Go on until the duality gap proves --tol.")
    ] = False
    max_iter: Annotated[int | None, _solving(metavar="N", help="Most iterations.")] = None
    max_time: Annotated[float | None, _solving(metavar="SECONDS", help="Most time.")] = None
    jobs: Annotated[int | None, _solving(metavar="N", help="Threads.")] = None
    firth: Annotated[
        bool, _penalty("--firth", help="Firth's fit, which is finite under separation.")
    ] = False
