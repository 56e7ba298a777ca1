"""Arrays of other libraries, which are known without importing those."""

import sys
from typing import Any

import numpy as np

# Floating-point types whose every value is a float32 too. NumPy has the later ones from ml_dtypes.
_NARROW = ("float16", "bfloat16", "float8")


def is_tensor(value: Any) -> bool:
    return _is_instance(value, "torch", "Tensor")


def from_tensor(name: str, value: Any) -> Any:
    """A torch tensor as an array on the same memory, or as a float32 copy if it is narrow.

    Anything else is returned as it is.
    """
    if not is_tensor(value):
        return value
    torch = sys.modules["torch"]
    if value.device.type != "cpu":
        raise ValueError(f"{name} is a tensor on {value.device}; pass {name}.cpu().")
    if value.layout != torch.strided:
        raise ValueError(f"{name} is a sparse tensor; pass {name}.to_dense(), or a SciPy matrix.")
    value = value.detach()
    if is_narrow(value):
        value = value.to(torch.float32, memory_format=torch.contiguous_format)
    return value.numpy()


def as_array(X: Any) -> Any:
    """A tensor as an array, and narrow floats as one float32 copy. Anything else as it is."""
    refuse_annotated(X)
    X = from_tensor("X", X)
    return np.asarray(X).astype(np.float32, order="C") if is_narrow(X) else X


def is_narrow(X: Any) -> bool:
    """Whether an array, a tensor or a data frame holds only floats of less than 32 bits."""
    dtypes = [X.dtype] if hasattr(type(X), "dtype") else getattr(X, "dtypes", ())
    names = (str(dtype).lower().removeprefix("torch.") for dtype in dtypes)
    return len(dtypes) > 0 and all(name.startswith(_NARROW) for name in names)


def refuse_annotated(X: Any) -> None:
    if _is_instance(X, "anndata", "AnnData"):
        raise ValueError(
            "X is an AnnData object, which may hold several matrices. Pass the one to use: its .X, "
            "one of its .layers, or an embedding from its .obsm."
        )


def _is_instance(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
