"""How well a model predicts, summed over blocks of rows."""

import zlib
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CALIBRATION_BINS = 10
_RANKED_SCORES = 2**21  # Rows times classes that are kept for the AUC.


@dataclass(frozen=True)
class ClassScore:
    label: str
    rows: int
    precision: float
    recall: float
    f1: float
    auc: float | None  # Against all other classes; None without rows on both sides.


@dataclass(frozen=True)
class _Sample:
    """Rows to rank: all of them or, beyond a limit, those that drew the lowest lots."""

    lots: NDArray[np.float64]
    truth: NDArray[np.intp]
    log_proba: NDArray[np.float64]

    def __add__(self, other: "_Sample") -> "_Sample":
        parts = [
            np.concatenate(pair)
            for pair in zip(vars(self).values(), vars(other).values(), strict=True)
        ]
        most = max(2, _RANKED_SCORES // self.log_proba.shape[1])
        if len(parts[0]) > most:
            kept = np.argpartition(parts[0], most)[:most]
            parts = [part[kept] for part in parts]
        return _Sample(*parts)

    def auc(self, column: int) -> float | None:
        """The chance that a row of the class outranks one of another; ties count half."""
        scores, own = self.log_proba[:, column], self.truth == column
        if own.all() or not own.any():
            return None
        ours, others = np.sort(scores[own]), np.sort(scores[~own])
        below = others.searchsorted(ours, "left") + others.searchsorted(ours, "right")
        return float(below.mean() / (2 * len(others)))


@dataclass
class Metrics:
    file: str
    held_out: bool | None  # None when nobody knows what the model was fitted to.
    folds: int | None = None  # If each row was scored by a fit to the other folds.
    in_row_order: bool = False  # Whether those folds were drawn without shuffling.
    confusion: Counter[tuple[str, str]] = field(default_factory=Counter)  # By (true, predicted).
    # By the probability of the predicted class: rows, their total probability, right answers.
    calibration: NDArray[np.float64] = field(
        default_factory=lambda: np.zeros((3, _CALIBRATION_BINS))
    )
    unknown_rows: int = 0  # Of classes that the model lacks.
    _loss: float = 0.0
    _classes: list[str] = field(default_factory=list)  # The model's.
    _sample: _Sample | None = None

    def __add__(self, other: "Metrics") -> "Metrics":
        if not (self._sample and other._sample):
            return self if self._sample else other
        sums = ("confusion", "calibration", "unknown_rows", "_loss", "_sample")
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

        # Seeded by the rows, so that blocks draw different lots wherever they are scored.
        lots = np.random.default_rng([self.rows, zlib.crc32(confidence.data)]).random(len(truth))
        sample = _Sample(lots, truth, log_proba)
        self._classes = classes[: log_proba.shape[1]]
        self._sample = self._sample + sample if self._sample else sample
        vars(self).pop("_aucs", None)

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

    @property
    def baseline(self) -> tuple[str, float]:
        """The commonest class among these rows, and the accuracy of always predicting it."""
        commonest = max(self.class_scores(), key=lambda score: score.rows)
        return commonest.label, commonest.rows / self.rows

    @cached_property
    def _aucs(self) -> dict[str, float | None]:
        sample = self._sample
        return {label: sample.auc(at) for at, label in enumerate(self._classes)} if sample else {}

    @property
    def auc(self) -> float | None:
        """The mean over the classes of each one's against the rest."""
        known = [auc for auc in self._aucs.values() if auc is not None]
        return float(np.mean(known)) if known else None

    @property
    def auc_rows(self) -> int:
        return len(self._sample.truth) if self._sample else 0

    def class_scores(self) -> list[ClassScore]:
        """For every class that occurs or is predicted."""
        actual, predicted = Counter[str](), Counter[str]()
        for (true, said), count in self.confusion.items():
            actual[true] += count
            predicted[said] += count

        def score(label: str) -> ClassScore:
            right, rows, calls = self.confusion[label, label], actual[label], predicted[label]
            f1 = 2 * right / (rows + calls)
            precision, recall = right / max(calls, 1), right / max(rows, 1)
            return ClassScore(label, rows, precision, recall, f1, self._aucs.get(label))

        return [score(label) for label in sorted(actual | predicted, key=_natural)]

    def to_dict(self) -> dict[str, Any]:
        return {
            "file": self.file,
            "held_out": self.held_out,
            "rows": self.rows,
            "accuracy": self.accuracy,
            "macro_f1": self.macro_f1,
            "log_loss": self.log_loss,
            "auc": self.auc,
            "auc_rows": self.auc_rows,
            "baseline_class": self.baseline[0],
            "baseline_accuracy": self.baseline[1],
            "per_class": [vars(score) for score in self.class_scores()],
            "confusion": [
                {"true": true, "predicted": said, "rows": count}
                for (true, said), count in sorted(self.confusion.items())
            ],
        }


def _natural(label: str) -> tuple[int, int, str]:
    is_integer = label.removeprefix("-").isdecimal() and len(label) < 20
    return (0, int(label), label) if is_integer else (1, 0, label)
