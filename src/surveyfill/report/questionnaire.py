"""The estimates item by item, for a survey with too many to read in one table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any

import polars as pl

from surveyfill.report.display import absence, label_of, number, places
from surveyfill.report.estimates import Estimates
from surveyfill.report.items import ItemResponse, ItemSummary, StepSummary
from surveyfill.variables.labelling import in_words

# One table serves up to this many items and rows.
_MOST_ITEMS, _MOST_ROWS = 20, 1000
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Domain:
    """A row of a crosstab."""

    name: str  # the estimate's
    label: str
    n: str
    cells: Sequence[tuple[str, str]]  # for each level: the estimate with its standard error, and its flags


@dataclass(frozen=True)
class Crosstab:
    levels: Sequence[str]
    domains: Sequence[Domain]


@dataclass(frozen=True)
class ItemSection:
    name: str
    anchor: str
    rows: pl.DataFrame  # of its estimates, with the columns `domain`, `is_overall` and `is_crossed`
    response: ItemResponse | None
    steps: Sequence[StepSummary]
    warnings: Sequence[str]

    @property
    def flagged(self) -> int:
        return self.rows["flag"].count()

    @property
    def is_broken_down(self) -> bool:
        return not self.rows["is_overall"].all()

    @property
    def overall(self) -> pl.DataFrame:
        return self.rows.filter(self.rows["is_overall"])

    @property
    def listed(self) -> pl.DataFrame:
        """The rows by domain that do not form a crosstab."""
        return self.rows.filter(~(self.rows["is_overall"] | self.rows["is_crossed"]))

    def crosstabs(self) -> Iterator[Crosstab]:
        """Domains that follow each other and have the same levels share a table."""
        rows = in_words(self.rows.filter(self.rows["is_crossed"]))
        domains = (list(own) for _, own in groupby(rows.iter_rows(named=True), itemgetter("domain")))
        for levels, alike in groupby(domains, lambda own: [row["level"] for row in own]):
            yield Crosstab(levels, list(map(_domain, alike)))


def _domain(rows: Sequence[Mapping[str, Any]]) -> Domain:
    cells = []
    for row in rows:
        decimals = places(row["se"])
        figures = f"{number(row['estimate'], decimals)} ({number(row['se'], decimals)})"
        cells.append(
            (absence(row) if row["estimate"] is None else figures, (row["flag"] or "").replace(";", ", "))
        )
    return Domain(rows[0]["name"], label_of({**rows[0], "level": None}), number(rows[0]["n"], 0), cells)


@dataclass(frozen=True)
class Questionnaire:
    estimates: Estimates
    summary: ItemSummary
    warnings: Sequence[str]

    @cached_property
    def item_of(self) -> dict[str, str]:
        """By estimate: the variable that it is of. One that is of none is an item by itself."""
        found: dict[str, str] = {}
        for name, options in self.estimates.options.items():
            own = [
                *(found[source] for source in options.sources()),
                *(v for _, v in options.measures()),
                name,
            ]
            found[name] = own[0]
        return found

    @cached_property
    def items(self) -> list[ItemSection]:
        """In the order of their first estimates; none if one table will do."""
        plain = self.estimates.plain
        if len(set(self.item_of.values())) <= _MOST_ITEMS and plain.height <= _MOST_ROWS:
            return []
        by = [name for name in plain.columns if name.startswith("by_")]
        is_overall = pl.all_horizontal(True, *(pl.col(name).is_null() for name in by)).all()
        has_levels = (
            pl.col("level").n_unique().is_between(2, _MOST_LEVELS) & pl.col("level").is_not_null().all()
        )
        has_one_n = (pl.col("n").n_unique() == 1).over("domain")
        # Domains are told apart by their codes, since two can have one label.
        rows = plain.with_columns(domain=pl.struct("name", *by).rle_id())
        rows = rows.with_columns(is_crossed=has_one_n & pl.col("p_value").is_null())
        rows = rows.with_columns(
            item=pl.col("name").replace_strict(self.item_of),
            is_overall=is_overall.over("name") if by else pl.lit(True),
            is_crossed=(has_levels & pl.col("is_crossed").all()).over("name"),
        ).with_columns(pl.col("is_crossed") & ~pl.col("is_overall"))
        responses, steps = {item.name: item for item in self.summary.items}, dict[str, list[StepSummary]]()
        for step in self.summary.steps:
            for name in step.options.variables if step.recipients else ():
                steps.setdefault(name, []).append(step)
        warnings: dict[str, list[str]] = {}
        for warning in self.warnings:
            for name in self.subjects.get(warning.partition(": ")[0], ()):
                warnings.setdefault(name, []).append(warning)
        return [
            ItemSection(
                name, f"item-{at}", own, responses.get(name), steps.get(name, []), warnings.get(name, [])
            )
            for at, ((name,), own) in enumerate(rows.partition_by("item", as_dict=True).items(), start=1)
        ]

    @cached_property
    def subjects(self) -> dict[str, Sequence[str]]:
        """The items of each estimate and step, with whose name a warning can start."""
        steps: dict[str, Sequence[str]] = {step.place: step.options.variables for step in self.summary.steps}
        return steps | {name: [item] for name, item in self.item_of.items()}
