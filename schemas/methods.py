"""The options of each imputation, weighting and replicate method, and of each statistic."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from surveyfill import limits
from surveyfill.schemas.section import Count, Mention, Name, Names, Section, Sql, named, used_in


class DonorStep(Section):
    # A fractional method gives a recipient several values, so it cannot be put in one cell.
    fractional: ClassVar[bool] = False

    method: str
    variables: Annotated[Names, Field(min_length=1)]
    cells: Names = Field(default_factory=list)
    min_donors: Count = 5
    weights: Literal["final", "base"] = "final"

    @model_validator(mode="after")
    def _one_variable_if_fractional(self) -> Self:
        if self.fractional and len(self.variables) > 1:
            raise ValueError(f"`{self.method}` takes one variable a step, so each needs a step of its own")
        return self

    def mentions(self) -> Iterator[Mention]:
        yield from named("variables", *self.variables)
        yield from named("cells", *self.cells)


class HotDeck(DonorStep):
    method: Literal["hot_deck"]


class Fefi(DonorStep):
    fractional = True
    method: Literal["fefi"]


class Fractional(DonorStep):
    fractional = True
    method: Literal["fractional"]
    donors: Annotated[Count, Field(ge=2)] = 5


class Weighting(Section):
    # Nonrespondents have no weight after any step, so a step that moves their weight comes first.
    needs_nonrespondents: ClassVar[bool] = False

    method: str


class Classes(Weighting):
    needs_nonrespondents = True
    method: Literal["classes"]
    cells: Names = Field(default_factory=list)
    min_respondents: Count = 20
    max_factor: Annotated[float, Field(ge=1)] | None = None

    def mentions(self) -> Iterator[Mention]:
        return named("cells", *self.cells)


class Rake(Weighting):
    method: Literal["rake"]
    margins: Name


class Jackknife(Section):
    method: Literal["jackknife"] = "jackknife"
    max: Annotated[Count, Field(ge=2, le=limits.REPLICATES)] = 1000
    groups: Annotated[Count, Field(ge=2)] | None = None

    @model_validator(mode="after")
    def _groups_within_max(self) -> Self:
        if self.groups is not None and self.groups > self.max:
            raise ValueError(f"`groups` is {self.groups}, which is above `max` ({self.max})")
        return self


class Estimate(Section):
    name: Name
    statistic: str
    variable: Name | None = None
    by: Names = Field(default_factory=list)
    where: Sql | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_name(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        return {"name": "_".join(str(keys[key]) for key in ("statistic", "variable") if keys.get(key))} | keys

    def measures(self) -> Iterator[Mention]:
        """The variables that the statistic is of, as against those that define its domain."""
        return named("variable", self.variable)

    def mentions(self) -> Iterator[Mention]:
        yield from self.measures()
        yield from named("by", *self.by)
        yield from used_in("where", self.where)


class Total(Estimate):
    statistic: Literal["total"]


class Mean(Estimate):
    statistic: Literal["mean"]
    variable: Name


class Proportion(Estimate):
    statistic: Literal["proportion"]
    variable: Name


class Ratio(Estimate):
    statistic: Literal["ratio"]
    variable: Name
    denominator: Name

    def measures(self) -> Iterator[Mention]:
        yield from super().measures()
        yield from named("denominator", self.denominator)


AnyImputation = Annotated[HotDeck | Fefi | Fractional, Field(discriminator="method")]
AnyWeighting = Annotated[Classes | Rake, Field(discriminator="method")]
AnyEstimate = Annotated[Total | Mean | Proportion | Ratio, Field(discriminator="statistic")]
