"""What a model knows about the files that it applies to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._storage.declared import check_fields
from .data import ReadOptions
from .encoders import MatrixEncoder, TableEncoder
from .formula.encoder import FormulaEncoder
from .kinds import Decision


@dataclass(frozen=True)
class Schema:
    """The entry `reading` of a model file. A model of plain arrays has no encoder."""

    encoder: TableEncoder | MatrixEncoder | None = None
    decisions: list[Decision] = field(default_factory=list)
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    shuffled: bool = False  # Whether the command drew its folds from shuffled rows.
    left_out: int | None = None  # How many rows were incomplete, if the fit was without those.

    def feature_names(self) -> Sequence[str | int] | None:
        """A name or number for each feature."""
        if isinstance(self.encoder, MatrixEncoder):
            return range(self.encoder.first_index, self.encoder.first_index + self.encoder.width)
        return None if self.encoder is None else self.encoder.feature_names

    def read_options(self, options: ReadOptions) -> ReadOptions:
        """The user's `options`, with what the training file showed."""
        options = replace(
            options,
            missing=self.missing + options.missing,
            not_missing=self.not_missing + options.not_missing,
            expect_header=False,
        )
        if isinstance(self.encoder, TableEncoder):
            return self.encoder.read_options(options)
        return options

    def to_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = {"missing": self.missing, "not_missing": self.not_missing}
        stored["decisions"] = [list(vars(decision).values()) for decision in self.decisions]
        stored |= {"shuffled": True} if self.shuffled else {}
        if self.left_out is not None:
            stored["left_out"] = self.left_out
        if self.encoder is not None:
            key = "table" if isinstance(self.encoder, TableEncoder) else "matrix"
            stored[key] = self.encoder.to_dict()
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Schema":
        encoder: TableEncoder | MatrixEncoder | None = None
        if "table" in stored:
            kind = FormulaEncoder if "formula" in stored["table"] else TableEncoder
            encoder = kind.from_dict(stored["table"])
        elif "matrix" in stored:
            encoder = MatrixEncoder(**stored["matrix"])
        decisions = [Decision(*decision) for decision in stored["decisions"]]
        schema = cls(encoder, decisions, stored["missing"], stored["not_missing"])
        schema = replace(schema, shuffled=stored.get("shuffled", False))
        schema = replace(schema, left_out=stored.get("left_out"))
        check_fields(schema)
        return schema
