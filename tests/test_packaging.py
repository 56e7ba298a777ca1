"""What the sdist and the wheel hold. Nothing is compiled here."""

import shutil
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest

import pianomlr

backend = pytest.importorskip("scikit_build_core.build")

ROOT = Path(__file__).parents[1]
PRODUCTS = [
    ".venv/bin/python",
    "build/native/module.cpp.o",
    "dist/pianomlr.whl",
    "src/pianomlr/__pycache__/_path.pyc",
    "src/pianomlr/_runtime/kernels/_stale.so",
    "src/pianomlr/_runtime/kernels/_stale.pyd",
]


def files(folder, *patterns):
    found = (path for pattern in patterns for path in folder.glob(pattern))
    return {path.relative_to(folder).as_posix() for path in found}


@pytest.fixture(scope="module")
def unpacked_sdist(tmp_path_factory):
    """The sdist of a checkout that has been built in."""
    checkout, out = tmp_path_factory.mktemp("checkout"), tmp_path_factory.mktemp("sdist")
    for name in ["src", "cpp"]:
        shutil.copytree(ROOT / name, checkout / name)
    for name in [".gitignore", "CMakeLists.txt", "LICENSE", "README.md", "pyproject.toml"]:
        shutil.copy(ROOT / name, checkout)
    for name in PRODUCTS:
        (checkout / name).parent.mkdir(parents=True, exist_ok=True)
        (checkout / name).touch()

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(checkout)
        name = backend.build_sdist(str(out))
    with tarfile.open(out / name) as archive:
        archive.extractall(out, filter="data")
    return out / name.removesuffix(".tar.gz")


def test_the_sdist_holds_the_sources_and_no_build_products(unpacked_sdist):
    held = files(unpacked_sdist, "**/*")
    assert files(ROOT, "cpp/*/*", "src/**/*.py", "CMakeLists.txt", "LICENSE") <= held
    assert not held.intersection(PRODUCTS)


def test_the_wheel_holds_the_modules_and_their_data(unpacked_sdist, tmp_path, monkeypatch):
    monkeypatch.chdir(unpacked_sdist)
    name = backend.build_wheel(str(tmp_path), {"wheel.cmake": "false", "wheel.py-api": "py3"})
    with zipfile.ZipFile(tmp_path / name) as archive:
        held = set(archive.namelist())
    assert {"pianomlr/py.typed", "pianomlr/_display/page.html.jinja"} <= held
    assert files(ROOT / "src", "**/*.py", "**/*.pyi") <= held


def test_the_package_reports_the_version_that_is_built():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert pianomlr.__version__ == project["version"]
