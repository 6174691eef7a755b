"""Whether the waves and parts have a variable, and code it alike, found out when a call first names it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import polars as pl

from surveyfill.errors import Warn
from surveyfill.files.assembly import DataSource
from surveyfill.files.contents import Contents
from surveyfill.files.pieces import Piece, contents_of
from surveyfill.files.stacking import Parts, StackedWaves
from surveyfill.files.survey import SurveyFiles
from surveyfill.flows.in_memory import Asked
from surveyfill.preflight.wave_faults import check_stacked
from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.spec import Spec


@dataclass
class WaveComparison:
    # The user's own. Levels that were taken from the frames' categories would pass any two codings.
    columns: Mapping[str, Column]
    alike: set[str] = field(default_factory=set)
    _source: DataSource | None = None

    def check(self, files: SurveyFiles, spec: Spec, warn: Warn) -> None:
        """Every variable that `spec` uses."""
        files = replace(files, spec=spec.model_copy(update={"columns": dict(self.columns)}))
        if self._source is None or self._source.keys != spec.data:
            self._source = _HeldSource(files.spec, files.stored)
        vars(files)["source"] = self._source
        check_stacked(files, warn)

    def check_new(self, files: SurveyFiles, asked: Asked, warn: Warn) -> set[str]:
        """Gives the variables that join `alike` if the call succeeds, and so gives its warnings."""
        if not (named := asked.variables) <= self.alike:
            keys = ("data", "design", "columns", "estimates", "tables")
            self.check(files, asked.put_in(files.spec).part(keys), warn)
        return named


class _HeldSource(DataSource):
    """It is read once, since a text file would be read whole for each variable."""

    def contents(self, only: Collection[str] | None = None) -> Contents:
        return self._contents

    @property
    def waves(self) -> StackedWaves | None:
        return self._waves

    @property
    def parts(self) -> list[Parts]:
        return self._parts

    @cached_property
    def _contents(self) -> Contents:
        return super().contents()

    @cached_property
    def _parts(self) -> list[Parts]:
        return [
            Parts({place: _HeldPiece(own) for place, own in each.pieces.items()}) for each in super().parts
        ]

    @cached_property
    def _waves(self) -> StackedWaves | None:
        stack = super().waves
        return stack and replace(
            stack, pieces={name: _HeldPiece(each) for name, each in stack.pieces.items()}
        )


@dataclass(frozen=True)
class _HeldPiece:
    piece: Piece

    @property
    def name(self) -> str:
        return self.piece.name

    def columns(self) -> list[str]:
        return self.piece.columns()

    def text_columns(self) -> dict[str, pl.DataType]:
        return self.piece.text_columns()

    def contents(self, only: Collection[str] | None = None) -> Contents:
        return self._contents

    @cached_property
    def _contents(self) -> Contents:
        return contents_of(self.piece, None)
