"""How well a model predicts, summed over blocks of rows."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CALIBRATION_BINS = 10


@dataclass(frozen=True)
class ClassScore:
    label: str
    rows: int
    precision: float
    recall: float
    f1: float


@dataclass
class Metrics:
    file: str
    held_out: bool | None  # None when nobody knows what the model was fitted to.
    confusion: Counter[tuple[str, str]] = field(default_factory=Counter)  # By (true, predicted).
    # By the probability of the predicted class: rows, their total probability, right answers.
    calibration: NDArray[np.float64] = field(
        default_factory=lambda: np.zeros((3, _CALIBRATION_BINS))
    )
    unknown_rows: int = 0  # Of classes that the model lacks.
    _loss: float = 0.0

    def __add__(self, other: "Metrics") -> "Metrics":
        sums = ("confusion", "calibration", "unknown_rows", "_loss")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in sums})

    def add(
        self, classes: list[str], truth: NDArray[np.intp], log_proba: NDArray[np.float64]
    ) -> None:
        """`classes` begins with the model's, one for each column of `log_proba`."""
        predicted = log_proba.argmax(axis=1)
        pairs, counts = np.unique(truth * len(classes) + predicted, return_counts=True)
        for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            self.confusion[classes[pair // len(classes)], classes[pair % len(classes)]] += count

        known = np.flatnonzero(truth < log_proba.shape[1])
        self.unknown_rows += len(truth) - len(known)
        self._loss -= float(log_proba[known, truth[known]].sum())

        confidence = np.exp(log_proba.max(axis=1))
        bins = np.minimum((confidence * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
        for total, weights in zip(
            self.calibration, (None, confidence, predicted == truth), strict=True
        ):
            total += np.bincount(bins, weights, _CALIBRATION_BINS)

    @property
    def rows(self) -> int:
        return self.confusion.total()

    @property
    def accuracy(self) -> float:
        return sum(n for (true, said), n in self.confusion.items() if true == said) / self.rows

    @property
    def log_loss(self) -> float | None:
        """The mean over the rows whose class the model knows."""
        known = self.rows - self.unknown_rows
        return self._loss / known if known else None

    @property
    def macro_f1(self) -> float:
        return float(np.mean([score.f1 for score in self.class_scores()]))

    def class_scores(self) -> list[ClassScore]:
        """For every class that occurs or is predicted."""
        actual, predicted = Counter[str](), Counter[str]()
        for (true, said), count in self.confusion.items():
            actual[true] += count
            predicted[said] += count

        def score(label: str) -> ClassScore:
            right, rows, calls = self.confusion[label, label], actual[label], predicted[label]
            f1 = 2 * right / (rows + calls)
            return ClassScore(label, rows, right / max(calls, 1), right / max(rows, 1), f1)

        return [score(label) for label in sorted(actual | predicted, key=_natural)]

    def to_dict(self) -> dict[str, Any]:
        return {
            "file": self.file,
            "held_out": self.held_out,
            "rows": self.rows,
            "accuracy": self.accuracy,
            "macro_f1": self.macro_f1,
            "log_loss": self.log_loss,
            "per_class": [vars(score) for score in self.class_scores()],
            "confusion": [
                {"true": true, "predicted": said, "rows": count}
                for (true, said), count in sorted(self.confusion.items())
            ],
        }


def _natural(label: str) -> tuple[int, int, str]:
    is_integer = label.removeprefix("-").isdecimal() and len(label) < 20
    return (0, int(label), label) if is_integer else (1, 0, label)
