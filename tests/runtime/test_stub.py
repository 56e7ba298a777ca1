"""The stub that mypy reads describes the module that was built."""

import ast
import re
from pathlib import Path

import pytest

from pianomlr._runtime import kernels
from pianomlr._runtime.kernels import native

STUB = ast.parse(Path(kernels.__file__).with_name("native.pyi").read_text())
SCALARS = {"int", "float", "bool"}


def definitions(node):
    return {each.name: each for each in node.body if hasattr(each, "name")}


def public(names):
    return {name for name in names if not name.startswith("_")}


def outline(function):
    """Of each parameter: its keyword, its type if a scalar, and whether it may be None."""
    arguments = function.args

    def describe(argument):
        kinds = set(ast.unparse(argument.annotation).split(" | "))
        keyword = argument.arg if argument in arguments.args else None
        return keyword, kinds & SCALARS, "None" in kinds

    given = [each for each in arguments.posonlyargs + arguments.args if each.arg != "self"]
    return [describe(each) for each in given], len(arguments.defaults)


def parsed(built):
    """nanobind's signature, less what is not Python: arrays' details and default values."""
    ((signature, *_),) = built.__nb_signature__
    signature = re.sub(r"ndarray\[[^\]]*\]", "ndarray", signature)
    return ast.parse(re.sub(r"\\=?\d+", "...", signature) + ": ...").body[0]


def functions(node, owner):
    for name, each in definitions(node).items():
        if isinstance(each, ast.ClassDef):
            yield from functions(each, getattr(owner, name, None))
        elif not each.decorator_list:
            yield pytest.param(each, owner, id=f"{getattr(node, 'name', 'native')}.{name}")


def test_the_names_are_the_same():
    assert public(definitions(STUB)) == public(vars(native))
    for name, each in definitions(STUB).items():
        assert isinstance(each, ast.ClassDef) == isinstance(getattr(native, name), type)
        if isinstance(each, ast.ClassDef):
            assert public(definitions(each)) == public(vars(getattr(native, name)))


@pytest.mark.parametrize(("declared", "owner"), list(functions(STUB, native)))
def test_the_parameters_are_the_same(declared, owner):
    assert outline(declared) == outline(parsed(getattr(owner, declared.name)))
