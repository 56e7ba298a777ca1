"""Renews the reference in docs/api.md from the signatures and docstrings: `make docs`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pianomlr

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
MARKER = "<!-- `make docs` writes all that follows from the docstrings. -->\n"
WIDTH = 100

_SECTION = re.compile(r"^(\w+)\n-+\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+(?:, \w+)*) : (.*)((?:\n {4}.*)*)\n?", re.MULTILINE)


class Docstring(NamedTuple):
    prose: str
    sections: dict[str, dict[str, str]]  # title -> names, as listed -> their description

    @classmethod
    def of(cls, value: Any) -> "Docstring":
        prose, *parts = _SECTION.split(inspect.cleandoc(value.__doc__ or ""))
        sections = {}
        for title, body in zip(parts[::2], parts[1::2], strict=True):
            sections[title] = {
                names: f"{kind}. {' '.join(more.split())}" if more else kind
                for names, kind, more in _ENTRY.findall(body)
            }
            prose += _ENTRY.sub("", body)
        return cls(re.sub(r"\n{3,}", "\n\n", prose).strip(), sections)

    def meaning(self, argument: str) -> str | None:
        entries = self.sections.get("Parameters", {}).items()
        return next((text for names, text in entries if argument in names.split(", ")), None)


def arguments(function: Any) -> list[inspect.Parameter]:
    found = inspect.signature(function).parameters.values()
    return [one.replace(annotation=one.empty) for one in found if one.name != "self"]


def call(name: str, function: Any) -> str:
    text = f"{name}{inspect.Signature(arguments(function))}"
    return f"```py\n{textwrap.fill(text, WIDTH, subsequent_indent='    ')}\n```"


def table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    lines = [[cell.replace("|", r"\|") for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def meaning(name: str, argument: str, docstring: Docstring) -> str:
    """An argument that its own docstring leaves out is one that the main estimator has too."""
    if own := docstring.meaning(argument):
        return own
    main = pianomlr.PianoClassifier
    for source, anchor in ((main, "pianoclassifier"), (main.fit, "pianoclassifierfit")):
        if Docstring.of(source).meaning(argument):
            return f"as in [`{source.__qualname__}`](#{anchor})"
    if f"`{argument}`" in docstring.prose:
        return "see above"
    raise ValueError(f"The docstring of {name} does not describe {argument}.")


def entry(name: str, value: Any, level: int, called: bool = True) -> Iterator[str]:
    if not value.__doc__:
        raise ValueError(f"{name} has no docstring.")
    docstring = Docstring.of(value)
    yield f"{'#' * level} `{name}`"
    if called:
        yield call(name.rpartition(".")[2], value)
    yield docstring.prose
    if called and "Parameters" in docstring.sections:
        rows = [
            (
                f"`{one.name}`",
                "" if one.default is one.empty else f"`{one.default!r}`",
                meaning(name, one.name, docstring),
            )
            for one in arguments(value)
            if one.kind is not one.VAR_KEYWORD
        ]
        yield table(("argument", "default", "meaning"), rows)
    if attributes := docstring.sections.get("Attributes"):
        rows = [(re.sub(r"\w+", r"`\g<0>`", names), text) for names, text in attributes.items()]
        yield table(("attribute", "meaning"), rows)


def methods(kind: type) -> Iterator[tuple[str, Any]]:
    """The public methods that pianomlr defines: `fit`, then the rest as the source has them."""
    names = dict.fromkeys(name for base in kind.__mro__ for name in vars(base))
    for name in sorted(names, key=lambda name: name != "fit"):
        method = inspect.getattr_static(kind, name)
        ours = inspect.isfunction(method) and method.__module__.startswith("pianomlr")
        if ours and not name.startswith("_"):
            yield name, method


def reference() -> Iterator[str]:
    public = {name: getattr(pianomlr, name) for name in pianomlr.__all__}
    classes = {name: value for name, value in public.items() if isinstance(value, type)}
    # The main estimator comes first, for the others refer to it.
    estimators = [name for name, kind in classes.items() if hasattr(kind, "fit")]
    estimators.sort(key=lambda name: not name.startswith("Piano"))
    groups = {
        "Estimators": estimators,
        "Functions": [name for name in public if name not in classes],
        "What they return": [name for name in classes if name not in estimators],
    }
    links = (", ".join(f"[`{n}`](#{n.lower()})" for n in names) for names in groups.values())
    yield "\n".join(f"- {title}: {line}" for title, line in zip(groups, links, strict=True))
    described: dict[Any, str] = {}
    for title, names in groups.items():
        yield f"## {title}"
        for name in names:
            value = public[name]
            # The arguments of scikit-learn's classes depend on its release.
            is_ours = name in estimators and value.__init__.__module__.startswith("pianomlr")
            yield from entry(name, value, 3, is_ours or name not in classes)
            if "Attributes" not in Docstring.of(value).sections and is_dataclass(value):
                yield f"Attributes: {', '.join(f'`{one.name}`' for one in arguments(value))}."
            own = list(methods(value)) if name in classes else []
            if shared := [f"`{short}`" for short, method in own if method in described]:
                source = next(described[method] for _, method in own if method in described)
                yield textwrap.fill(f"As in `{source}`: {', '.join(shared)}.", WIDTH)
            for short, method in own:
                if method not in described:
                    described[method] = name
                    yield from entry(f"{name}.{short}", method, 4)


def page() -> str:
    head = PAGE.read_text(encoding="utf-8").partition(MARKER)[0]
    return f"{head}{MARKER}\n" + "\n\n".join(reference()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
