"""What the report says of the change since the last good run."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from surveyfill.variables.labelling import in_words


@dataclass(frozen=True)
class WaveChange:
    run_id: str
    started: str
    moves: pl.DataFrame  # from `movement`, with labels
    suppressed: int  # rows that are left out of those, for being suppressed in either run

    def count(self, state: str) -> int:
        return self.moves.filter(state=state).height

    def largest(self, most: int) -> list[dict[str, Any]]:
        moved, size = self.moves.filter(state="moved"), pl.col("change_in_se").abs()
        moved = moved.sort(size, descending=True, nulls_last=True, maintain_order=True)
        return in_words(moved.head(most)).to_dicts()
