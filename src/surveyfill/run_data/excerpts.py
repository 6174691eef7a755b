"""The variables that a stage uses, without the others, so that a change to those does not concern it."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import polars as pl

from surveyfill.schemas.spec import Spec, reachable


@dataclass(frozen=True)
class Excerpt:
    """Some columns of the sample."""

    rows: int
    digests: dict[str, str]  # of each column

    @classmethod
    def of(cls, sample: pl.DataFrame, sha256: str, names: set[str]) -> Self:
        """`sha256` is that of the whole stored sample."""
        columns, known = sorted(names.intersection(sample.columns)), _digests(sha256)
        for name in (name for name in columns if name not in known):
            known[name] = _digest(sample[name]) or sha256
        return cls(sample.height, {name: known[name] for name in columns})

    @property
    def hashes(self) -> dict[str, str]:
        """What stands in a stage's basis for the sample: its number of rows, and each of these columns."""
        rows = hashlib.sha256(str(self.rows).encode()).hexdigest()
        return {"sample": rows} | {f"sample.{name}": digest for name, digest in self.digests.items()}

    def taken_from(self, name: str, table: pl.DataFrame) -> pl.DataFrame:
        """What a table says of these columns."""
        if name == "sample":
            columns = [table[column] for column in self.digests]
            return pl.DataFrame(columns) if columns else pl.DataFrame(height=self.rows)
        is_edit = name in ("changes", "deductions") and table.height
        return table.filter(pl.col("variable").is_in(list(self.digests))) if is_edit else table


def without_other_variables(spec: Spec, keys: Iterable[str], also: Iterable[str]) -> tuple[Spec, set[str]]:
    """These sections, with what is declared of the variables that they or `also` name; and those variables.

    Every column with an `applies_when` stays, since its answers tell of its filter question.
    """
    asked = {name: column for name, column in spec.columns.items() if column.applies_when}
    part = spec.model_copy(update={"columns": asked}).part(keys, also)
    names = reachable([*also, *(name for _, name in part.mentions())], spec.derived_from)
    columns = {name: column for name, column in spec.columns.items() if name in names}
    # The sample has been read already, so these matter only to the reading of another file.
    numbers = [name for name in spec.data.numbers or () if name in names] or None
    rename = spec.data.rename if part.source_files else None
    data = part.data.model_copy(update={"numbers": numbers, "rename": rename})
    return part.model_copy(update={"columns": columns, "data": data}), names


@lru_cache(maxsize=2)
def _digests(sample_sha256: str) -> dict[str, str]:
    """Those of a sample's columns so far, since one stage after another asks for them."""
    return {}


def _digest(column: pl.Series) -> str | None:
    """It depends on the type and the values, and not on how they lie in memory. Rare types have none."""
    digest, dtype = hashlib.sha256(str(column.dtype).encode()), column.dtype
    if column.has_nulls():
        digest.update(np.packbits(column.is_null().to_numpy()).data)
        column = column.drop_nulls()
    if dtype in (pl.Int64, pl.Float64, pl.Boolean) or dtype.is_temporal():
        digest.update(np.ascontiguousarray(column.to_physical().to_numpy()).data)
    elif dtype == pl.String:
        digest.update(column.str.len_bytes().to_numpy().data)
        digest.update(column.str.join().item().encode())
    else:
        return None
    return digest.hexdigest()
