"""Fuzzes one of our parsers with Atheris: `make fuzz`.

Usage: python tools/fuzz.py PARSER FOLDER [libFuzzer's flags]

Anything but a result or a clear refusal is a fault. One input of each fault is kept in
FOLDER/faults with its traceback, and the run goes on; a crash or a hang ends it.
"""

import json
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import atheris
import numpy as np
from safetensors.numpy import load_file, save_file

with atheris.instrument_imports(include=["pianomlr"]):
    import pianomlr
    from pianomlr._cli import training
    from pianomlr._cli.applying import Encoding, Predictor
    from pianomlr._cli.options import Columns
    from pianomlr._readers import source
    from pianomlr._readers.reading import read_whole
    from pianomlr._storage import model_file
    from pianomlr._tables.data import ReadOptions, Table
    from pianomlr._tables.messages import InputError

FIXTURES = Path(__file__).resolve().parents[1] / "tests/fixtures/release_0_1_0"
MODELS = ["table", "matrix", "sparse_coef", "cv", "unpenalised"]
SMALL_CHUNK = 64  # bytes, so that short inputs have several blocks

SEEDS = {
    "svmlight": [
        "1 1:0.5 3:-2e3 # note\n-1 qid:4 2:1\n+1 0:1 7:.5\n2\n" * 3,
        "# head\r\n0 10:1 2:3\r\n1.0 5:1E-2\r\n\r\n0 1:0\r\n1 2:2",
    ],
    "arff": [
        "% note\n@relation r\n@attribute 'a b' numeric\n@attribute s string\n"
        "@attribute d date 'yyyy-MM-dd'\n@attribute y {u,'v w'}\n@data\n"
        + "1.5,'it\\'s',2020-01-01,u\n?,\"b c\",?,'v w',{2}\n"
        * 3,
        "@RELATION r\n@ATTRIBUTE a REAL\n@ATTRIBUTE b {0,1}\n@ATTRIBUTE y {u,v}\n@DATA\n"
        + "{0 1.5, 2 v}\n{1 1}\n{}, {0.5}\n" * 3,
    ],
    "delimited": [
        "a,b,c,y\n" + '1.5,"x, ""y""\nz",2020-01-02,u\nNA,é,12:30,v\n-2e3,,TRUE,u\n' * 3,
        "\ufeffsep=;\r\n# note\r\na;b;y\r\n" + "1.234,5;5 %;1\r\n€3,5;(2);0\r\n\r\n" * 3,
        "a\tb\ty\n" + '1\tsome "free text\tu\n2\tmore text\tv\n' * 4,
        '"a" "y"\n' + "\"1\"  0.5 'u'\n\"2\" 1,000 'v'\n" * 4,
    ],
}
ODD_VALUES = [None, True, -1, 0, 1, 2**40, 2**70, 0.5, "", "0", "1", [], [[]], [0], ["a"], {}]
ODD_VALUES += [{"dict": []}, {"float": "nan"}, {"tuple": []}, {"set": [[]]}, {"scalar": 1}]


def read_data(suffix: str, folder: Path, data: bytes) -> None:
    """As far as `pianomlr fit` goes before it fits."""
    (file := folder / f"input.{suffix}").write_bytes(data)
    source.CHUNK_BYTES = SMALL_CHUNK if len(data) % 2 else 2**20
    with suppress(InputError):
        rows = read_whole(str(file), ReadOptions())
        if isinstance(rows, Table):
            ready = training.from_table(rows, rows.names[-1], Columns(), full_rank=False)
        else:
            ready = training.from_matrix(rows, None, Columns(), first_index=None)
        features = ready.features
        assert features.shape[0] == len(ready.labels)
        assert np.isfinite(features if isinstance(features, np.ndarray) else features.data).all()


def places(node: Any) -> Iterator[tuple[Any, Any]]:
    """Each container within some JSON, with each of its keys."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def write_altered_model(file: Path, name: str, choices: Any) -> None:
    """With a valid checksum, or nearly every input would end at that test."""
    tensors = load_file(FIXTURES / f"{name}.piano")
    content = json.loads(tensors["content"].tobytes())
    for _ in range(choices.ConsumeIntInRange(1, 2)):
        found = list(places(content)) or [([None], 0)]
        (node, key), (other, other_key) = (choices.PickValueInList(found) for _ in range(2))
        if not (way := choices.ConsumeIntInRange(0, 3)):
            del node[key]
        else:
            value = other[other_key] if way == 1 else choices.PickValueInList(ODD_VALUES)
            node[key] = json.loads(json.dumps(value))
    tensors["content"] = np.frombuffer(json.dumps(content).encode(), np.uint8)
    metadata = {"format": "pianomlr", "version": "1", "crc32": model_file._checksum(tensors)}
    save_file(tensors, file, metadata)


def read_model(folder: Path, data: bytes) -> None:
    """Opens it, and predicts from Python and as the command line does."""
    choices, file = atheris.FuzzedDataProvider(data), folder / "input.piano"
    name = choices.PickValueInList(MODELS)
    if choices.ConsumeIntInRange(0, 7):
        write_altered_model(file, name, choices)
    else:
        whole = (FIXTURES / f"{name}.piano").read_bytes()
        at = choices.ConsumeIntInRange(0, len(whole))
        file.write_bytes(whole[:at] + (patch := choices.ConsumeBytes(4)) + whole[at + len(patch) :])
    try:
        model, predictor = pianomlr.load(file), Predictor.load(file)
    except ValueError as error:
        assert str(file) in str(error), "the refusal does not name the file"
        return
    with suppress(ValueError):  # The rows may no longer suit the model.
        if name != "table":
            model.predict(np.ones((2, 4)))
    with suppress(InputError):
        rows = FIXTURES / ("table.csv" if name == "table" else "matrix.svm")
        block = read_whole(str(rows), predictor.read_options(ReadOptions()))
        list(predictor.scores(Encoding(predictor, None, 1).features(block)))


def main(parser: str, folder: Path, flags: list[str]) -> None:
    check = {
        "svmlight": partial(read_data, "svm"),
        "arff": partial(read_data, "arff"),
        "delimited": partial(read_data, "csv"),
        "model": read_model,
    }[parser]
    corpus, faults = folder / parser, folder / "faults"
    for needed in (corpus, faults):
        needed.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(SEEDS.get(parser, [])):
        (corpus / f"seed{number}").write_bytes(seed.encode())

    def attempt(data: bytes) -> None:
        try:
            check(folder, data)
        except BaseException as error:  # A panic of polars is no Exception.
            frames = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if "pianomlr" in Path(frame.filename).parts] or frames
            place = f"{Path(ours[-1].filename).stem}-{ours[-1].lineno}"
            kept = faults / f"{parser}-{type(error).__name__}-{place}"
            if isinstance(error, KeyboardInterrupt):
                raise
            if not kept.exists() or len(data) < kept.stat().st_size:
                kept.write_bytes(data)
                kept.with_suffix(".txt").write_text(ascii(error) + "\n" + "".join(frames.format()))

    warnings.simplefilter("ignore")
    defaults = ["-max_len=1024", "-len_control=0", "-timeout=300", f"-artifact_prefix={faults}/"]
    atheris.Setup([sys.argv[0], str(corpus), *defaults, *flags], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3:])
