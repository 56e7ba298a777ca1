"""The compiled kernels, in the best build that this processor can run."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

AVAILABLE: list[str] = [
    name
    for name in import_module("._cpu", __name__).instruction_sets
    if find_spec(f"._{name}", __name__)
]
INSTRUCTION_SET = os.environ.get("PIANOMLR_ISA", "").strip().lower() or AVAILABLE[-1]
if INSTRUCTION_SET not in AVAILABLE:
    raise ImportError(
        f"PIANOMLR_ISA={INSTRUCTION_SET!r} cannot run here; choose from {', '.join(AVAILABLE)}."
    )

if not TYPE_CHECKING:  # which reads native.pyi
    native = import_module(f"._{INSTRUCTION_SET}", __name__)
