"""Making our estimators known to skl2onnx, whenever the user imports it.

It finds converters by exact class, and has no entry points. Importing it here would take a second.
"""

import sys
import warnings
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)
_TOOL = "skl2onnx"
_OFFERED: list[type] = []


def offer_to_skl2onnx(kind: _Class) -> _Class:
    """For a class whose `_for_onnx` returns a scikit-learn `LogisticRegression`."""
    _OFFERED.append(kind)
    if sys.modules.get(_TOOL):
        _register(kind)
    elif _AfterImport not in sys.meta_path:
        sys.meta_path.insert(0, _AfterImport)
    return kind


class _AfterImport:
    """An import hook that leaves the import to the others, and registers the classes after it."""

    _is_searching = False

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _TOOL or cls._is_searching:
            return None
        cls._is_searching = True
        try:
            spec = find_spec(name)
        finally:
            cls._is_searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Registering(spec.loader)  # type: ignore[assignment]
        return spec


class _Registering:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        for kind in _OFFERED:
            _register(kind)


def _register(kind: type) -> None:
    try:
        from skl2onnx import update_registered_converter
        from skl2onnx.common.shape_calculator import calculate_linear_classifier_output_shapes
    except ImportError as error:  # which must break neither its import nor ours
        advice = "Convert a model's to_sklearn() instead."
        warnings.warn(
            f"This skl2onnx cannot take pianomlr's classes: {error}. {advice}", stacklevel=2
        )
        return

    flag = [True, False]
    update_registered_converter(
        kind,
        f"Pianomlr{kind.__name__}",
        calculate_linear_classifier_output_shapes,
        _convert,
        options=dict.fromkeys(["nocl", "output_class_labels", "raw_scores"], flag)
        | {"zipmap": [*flag, "columns"]},
    )


def _convert(scope: Any, operator: Any, container: Any) -> None:
    """The stock converter gets two classes right only for scikit-learn's own class."""
    from skl2onnx.operator_converters.linear_classifier import convert_sklearn_linear_classifier

    model = operator.raw_operator
    operator.raw_operator = twin = model._for_onnx()
    for holder in (scope, container):
        holder.add_options(id(twin), holder.get_options(model) or {})
    try:
        convert_sklearn_linear_classifier(scope, operator, container)
    finally:
        operator.raw_operator = model
        for holder in (scope, container):
            holder.options.pop(id(twin), None)  # a later object may get the same id
