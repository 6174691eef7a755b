"""The spec's `tables` and `suppress`."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from surveyfill.schemas.sections.section import (
    Count,
    Levels,
    Mention,
    Name,
    Names,
    Section,
    Sql,
    form,
    named,
    used_in,
)


class Table(Section):
    """Each of `rows` for everyone, and then for each level of each variable of `banner`."""

    variable_keys = ("rows", "banner")
    name: Name
    rows: Annotated[Names, Field(min_length=1)]
    banner: Names = Field(default_factory=list)
    nets: dict[Name, dict[Name, Annotated[Levels, Field(min_length=1)]]] = Field(default_factory=dict)
    where: Sql | None = None
    base: Name | None = None  # who is in the table, in words
    adjust: Literal["none", "holm", "bonferroni"] = "none"
    variance: Literal["replicates", "taylor", "rubin"] | None = None

    def mentions(self) -> Iterator[Mention]:
        yield from super().mentions()
        yield from named("nets", *self.nets)
        yield from used_in("where", self.where)


class Thresholds(Section):
    min_n: Count | None = None
    min_psus: Count | None = None
    max_cv: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _has_one(self) -> Self:
        if (self.min_n, self.min_psus, self.max_cv) == (None, None, None):
            raise ValueError(
                "no threshold is given; write `min_n`, `min_psus` or `max_cv`, or leave the key out"
            )
        if (self.max_cv or 0) > 1:
            raise ValueError("`max_cv` is a share and not a percentage, so write 0.3 for 30%")
        return self


# PISA's rule: 30 students and 5 schools with valid data.
OECD = Thresholds(min_n=30, min_psus=5)
Suppression = Annotated[
    Annotated[Literal["nchs", "oecd"], Tag("<text>")] | Annotated[Thresholds, Tag("<mapping>")],
    Discriminator(form),
]
