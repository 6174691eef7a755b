"""`tables` as entries of `estimates`, so that one engine computes both.

A row variable has an entry for everyone. For each banner variable it has one by that variable, and one for
the differences between the columns.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from surveyfill.errors import Fault, SurveyfillError
from surveyfill.schemas.sections.estimates import Difference, Estimate, Mean, Proportion
from surveyfill.schemas.spec import Spec

_KEYS_OF_A_TABLE = {"variable": "rows", "by": "banner"}


class Means(Mean):
    table: int


class Shares(Proportion):
    table: int
    nets: dict[str, list[str]]


class ColumnDifferences(Difference):
    table: int


Cells = Means | Shares
TableEntry = Cells | ColumnDifferences


def with_tables(spec: Spec, has_shares: Callable[[str], bool] = lambda _: False) -> list[Estimate]:
    """The spec's own estimates, and then the entries of its tables.

    Only the data can say which variables are categories. Until they do, those without nets have means.
    """
    return [*spec.estimates, *(e for at in range(len(spec.tables)) for e in _entries(spec, at, has_shares))]


def _entries(spec: Spec, at: int, has_shares: Callable[[str], bool]) -> Iterator[TableEntry]:
    table = spec.tables[at]
    for row in table.rows:
        keys: dict[str, Any] = {
            "variable": row,
            "where": table.where,
            "variance": table.variance,
            "table": at,
        }
        is_shares = row in table.nets or has_shares(row)
        keys |= (
            {"statistic": "proportion", "nets": table.nets.get(row, {})}
            if is_shares
            else {"statistic": "mean"}
        )
        kind, name = Shares if is_shares else Means, f"{table.name}: {row}"
        yield kind.model_construct(name=name, by=[], **keys)
        for banner in table.banner:
            yield (cells := kind.model_construct(name=f"{name} by {banner}", by=[banner], **keys))
            yield ColumnDifferences.model_construct(
                name=f"{name} between the columns of {banner}",
                statistic="difference",
                of=[cells.name],
                between=banner,
                by=[],
                levels=[],
                table=at,
            )


def is_broken_down_row(options: Estimate) -> bool:
    """Whether whatever it could warn of is told by the entry for everyone."""
    return isinstance(options, Cells) and bool(options.by)


def in_its_table(fault: Fault, estimates: Sequence[Estimate]) -> Fault:
    """A fault of a table's entry, at the table's own key."""
    section, number, key = [*fault.place.split(".", 2), "", ""][:3]
    if section != "estimates" or not number.isdecimal() or int(number) >= len(estimates):
        return fault
    if not isinstance(entry := estimates[int(number)], TableEntry):
        return fault
    return replace(fault, place=f"tables.{entry.table}.{_KEYS_OF_A_TABLE.get(key, key)}".rstrip("."))


@contextmanager
def placing_in_tables(estimates: Sequence[Estimate]) -> Iterator[None]:
    try:
        yield
    except SurveyfillError as error:
        if (faults := tuple(in_its_table(fault, estimates) for fault in error.faults)) == tuple(error.faults):
            raise
        raise type(error)(*faults) from None
