"""Keeping pickles readable when modules move and estimators gain parameters.

A pickle names each class by its module. Public classes say that theirs is `pianomlr`, so new
pickles do not depend on the layout. Those of release 0.1.0 name the modules in `MOVED`.
This file is imported with the package, so it imports little.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

_RECORD = "pianomlr._storage.pickles:Record"

# Old module -> each name in it -> "module:name" today, or None if it is public under that name.
MOVED: dict[str, dict[str, str | None]] = {
    "pianomlr._classifier": {"PianoClassifier": None},
    "pianomlr._cv": {"PianoClassifierCV": None},
    "pianomlr._load": {"load": None},
    "pianomlr._path": dict.fromkeys(["Path", "path"]),
    "pianomlr._plots": dict.fromkeys(["plot_convergence", "plot_cv", "plot_path", "plot_weights"]),
    "pianomlr._result": dict.fromkeys(["History", "Result", "Status"]),
    "pianomlr._solve": {"solve": None},
    "pianomlr._summary": {"ModelSummary": None},
    "pianomlr._files": {},
    "pianomlr._files.model": {"FileModel": "pianomlr._estimators.load:PickledTableModel"},
    "pianomlr._files.columns": dict.fromkeys(["Category", "Number", "Text"], _RECORD),
    "pianomlr._files.encoders": {"TableEncoder": _RECORD},
    "pianomlr._files.kinds": {"Decision": _RECORD},
    "pianomlr._files.levels": {"Levels": _RECORD},
    "pianomlr._files.messages": {
        "InputError": "pianomlr._tables.messages:InputError",
        "InputWarning": "pianomlr._tables.messages:InputWarning",
    },
}


class MovedModules:
    """An import hook, last in line, that stands in for the modules of `MOVED`."""

    @classmethod
    def install(cls) -> None:
        if cls not in sys.meta_path:
            sys.meta_path.append(cls)

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = cls
        return ModuleSpec(name, loader, is_package=True) if name in MOVED else None

    @staticmethod
    def create_module(spec: ModuleSpec) -> ModuleType:
        return _MovedModule(spec.name)

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        """Its names are looked up on demand."""


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, name = (MOVED[self.__name__][name] or f"pianomlr:{name}").split(":")
        return getattr(import_module(module), name)


class Upgraded:
    """A mixin by which an unpickled estimator gains what was added since it was pickled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .schema import default_parameters, migrated, public_class

        kind = public_class(type(self))
        if "coef_" in state:
            state = migrated(kind.__name__, state)
        vars(self).update(default_parameters(kind) | state)


class Record(SimpleNamespace):
    """The attributes of a private object of release 0.1.0, whose class is free to change."""


def reading_of(model: dict[str, Any]) -> dict[str, Any]:
    """From the attributes of a pickled `FileModel`, the `reading` that its model file held."""

    def fields(record: Record, *names: str) -> dict[str, Any]:
        return {name: getattr(record, name) for name in names}

    def column(record: Record) -> dict[str, Any]:
        if hasattr(record, "levels"):
            return {"kind": "category"} | fields(record, "name", "levels", "has_reference")
        if hasattr(record, "words"):
            return {"kind": "text"} | fields(record, "name", "words", "idf")
        return {"kind": "number"} | fields(record, "name", "fill", "centre", "scale", "forced")

    encoder = model["_encoder"]
    return {
        "missing": model["_missing"],
        "not_missing": model["_not_missing"],
        "decisions": [[d.name, d.kind, d.detail, d.missing] for d in model["_decisions"]],
        "table": {"columns": [column(record) for record in encoder.columns]}
        | fields(encoder, "others", "has_header", "target", "target_position"),
    }
