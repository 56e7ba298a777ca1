import numpy as np
from numpy.typing import NDArray

def parse(
    text: bytes, first_line: int, max_index: int
) -> tuple[
    NDArray[np.float64],
    NDArray[np.int64],
    NDArray[np.float64],
    NDArray[np.int32],
    NDArray[np.int64],
]: ...
