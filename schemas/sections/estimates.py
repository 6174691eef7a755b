"""The options of each statistic."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import polars as pl
from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, field_validator, model_validator

from surveyfill.errors import Fault, listed, suggest
from surveyfill.schemas.sections.each import ForEach, is_short
from surveyfill.schemas.sections.interactions import Interactions, interaction_faults, with_lower_orders
from surveyfill.schemas.sections.section import (
    Level,
    Levels,
    Mention,
    Name,
    Names,
    Sql,
    as_list,
    distinct,
    named,
    used_in,
)
from surveyfill.schemas.sql.expressions import inputs, parse
from surveyfill.schemas.sql.smooth import smooth
from surveyfill.schemas.sql.tokens import quoted


class Estimate(ForEach):
    # Whether 0 means "no effect", so that each row gets a p-value, and a large cv is no fault.
    is_effect: ClassVar[bool] = False

    name: Name
    statistic: str
    by: Names = Field(default_factory=list)
    where: Sql | None = None
    variance: Literal["replicates", "taylor", "rubin"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_name(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        given = (keys.get(key) for key in ("statistic", "variable", "variables", "of"))
        return {"name": "_".join(str(word) for words in given if words for word in as_list(words))} | keys

    def effects(self) -> pl.Expr:
        """Which of its rows are effects."""
        return pl.lit(self.is_effect)

    def measures(self) -> Iterator[Mention]:
        """The variables that the statistic is of, as against those that define its domain."""
        return self.named_by(*self.variable_keys)

    def expression_of(self, key: str, name: str) -> pl.Expr:
        """What the statistic takes under a key that mentions this variable."""
        return pl.col(name)

    def sources(self) -> Sequence[str]:
        """The names of the earlier estimates that it is computed from."""
        return ()

    def faults(self, place: str, sources: Sequence["Estimate"]) -> Iterator[Fault]:
        """Those that show only once patterns are written out, or beside the estimates that it is `of`."""
        return iter(())

    def mentions(self) -> Iterator[Mention]:
        yield from self.measures()
        yield from self.named_by("by")
        yield from used_in("where", self.where)


class OfVariable(Estimate):
    variable_keys: ClassVar[tuple[str, ...]] = ("variable",)
    variable: Name


class Total(Estimate):
    variable_keys = ("variable",)
    statistic: Literal["total"]
    variable: Name | None = None


class Standardisable(OfVariable):
    standard: dict[Name, dict[Level, Annotated[float, Field(gt=0)]]] | None = None

    @model_validator(mode="after")
    def _has_one_standard(self) -> Self:
        if self.standard is not None and [len(shares) > 1 for shares in self.standard.values()] != [True]:
            raise ValueError(
                "`standard` gives the shares of two or more groups of one variable, as in "
                "`{age_group: {young: 0.6, old: 0.4}}`; to cross variables, `derive` one from them"
            )
        if both := set(self.standard or ()) & set(self.by):
            raise ValueError(f"{both.pop()} is in both `by` and `standard`, so no domain has all its groups")
        return self

    def mentions(self) -> Iterator[Mention]:
        yield from super().mentions()
        yield from named("standard", *self.standard or ())


class Mean(Standardisable):
    statistic: Literal["mean"]


class Proportion(Standardisable):
    statistic: Literal["proportion"]


class Quantile(OfVariable):
    statistic: Literal["quantile"]
    probabilities: Annotated[
        list[Annotated[float, Field(ge=0, le=1)]], BeforeValidator(as_list), Field(min_length=1)
    ] = Field(default_factory=lambda: [0.5])

    @field_validator("probabilities")
    @classmethod
    def _distinct(cls, probabilities: list[float]) -> list[float]:
        if len(set(probabilities)) < len(probabilities):
            raise ValueError("a probability is listed twice")
        return probabilities


class Density(OfVariable):
    statistic: Literal["density"]
    at: Annotated[list[float], BeforeValidator(as_list), AfterValidator(distinct), Field(max_length=1000)] = (
        Field(default_factory=list)
    )
    bandwidth: Annotated[float, Field(gt=0)] | None = None
    averaged: StrictBool = False


class Gini(OfVariable):
    statistic: Literal["gini"]


class QuintileShare(OfVariable):
    statistic: Literal["quintile_share"]


class Poverty(OfVariable):
    statistic: Literal["poverty_line", "poverty_rate"]
    of_median: Annotated[float, Field(gt=0)] = 0.6


class Variance(OfVariable):
    statistic: Literal["variance"]


class OfTwo(Estimate):
    variable_keys = ("variables",)
    variables: Names = Field(default_factory=list)

    @field_validator("variables")
    @classmethod
    def _two(cls, names: list[str]) -> list[str]:
        if len(names) not in (0, 2) and not any(map(is_short, names)):
            raise ValueError("two variables are needed, written `[a, b]`")
        return names


class Correlation(OfTwo):
    is_effect = True
    statistic: Literal["correlation"]
    variables: Annotated[Names, Field(min_length=1)]


class Function(Estimate):
    statistic: Literal["function"]
    totals: Annotated[dict[Name, Sql], Field(min_length=1)]
    expression: Sql

    @field_validator("totals", mode="before")
    @classmethod
    def _variables_name_themselves(cls, totals: Any) -> Any:
        if isinstance(totals, dict):
            return totals
        return {str(name): quoted(str(name)) for name in as_list(totals)}

    @model_validator(mode="after")
    def _uses_its_totals(self) -> Self:
        smooth(self.expression)
        used = inputs(parse(self.expression))
        for name in sorted(self.totals.keys() ^ set(used)):
            lacks, has = ("totals", "expression") if name in used else ("expression", "totals")
            raise ValueError(f"`{name}` is in `{has}` and not in `{lacks}`")
        return self

    def measures(self) -> Iterator[Mention]:
        for name, sql in self.totals.items():
            yield from used_in(f"totals.{name}", sql)

    def expression_of(self, key: str, name: str) -> pl.Expr:
        return parse(self.totals[key.removeprefix("totals.")])


class Regression(OfVariable):
    variable_keys = ("variable", "predictors")
    is_effect = True
    statistic: Literal["regression"]
    predictors: Names
    interactions: Interactions = Field(default_factory=list)
    family: Literal["linear", "logistic", "poisson"] = "linear"

    @model_validator(mode="after")
    def _not_on_itself(self) -> Self:
        if self.variable in self.predictors:
            raise ValueError(f"{self.variable} is both the `variable` and one of the `predictors`")
        return self

    def crossed(self) -> list[tuple[str, ...]]:
        return with_lower_orders(self.interactions)

    def faults(self, place: str, sources: Sequence[Estimate]) -> Iterator[Fault]:
        return interaction_faults(place, self.interactions, self.predictors)


class CallsTrend(OfVariable):
    variable_keys = ("variable", "calls")
    statistic: Literal["calls_trend"]
    calls: Name
    at: float | None = None

    def effects(self) -> pl.Expr:
        return pl.col("level") == "slope"


class Comparison(Estimate):
    """Of the rows of earlier estimates."""

    fewest_levels: ClassVar[int] = 2

    of: Names = Field(default_factory=list)
    between: Name | None = None
    levels: Levels = Field(default_factory=list)

    @model_validator(mode="after")
    def _takes_its_domains_from_its_sources(self) -> Self:
        if self.of and (self.by or self.where):
            raise ValueError("`by` and `where` belong in the estimates that `of` names")
        if self.levels and not (self.between and len(self.levels) >= self.fewest_levels):
            raise ValueError("`levels` lists two or more values of the variable that `between` names")
        return self

    def sources(self) -> Sequence[str]:
        return self.of


class Difference(Comparison):
    is_effect = True
    statistic: Literal["difference"]
    of: Names

    @model_validator(mode="after")
    def _has_two_sides(self) -> Self:
        if len(self.of) != (1 if self.between else 2):
            raise ValueError("a difference is `of` two estimates, or `of` one and `between` its domains")
        return self


class Ratio(Comparison):
    """Of two totals, or else of the rows of earlier estimates."""

    variable_keys = ("variable", "denominator")
    statistic: Literal["ratio"]
    variable: Name | None = None
    denominator: Name | None = None

    @model_validator(mode="after")
    def _has_two_sides(self) -> Self:
        if not self.of and not self.between:
            for key in (key for key in self.variable_keys if getattr(self, key) is None):
                raise ValueError(
                    f"`{key}` is missing: a ratio has a `variable` and a `denominator`, or is `of` estimates"
                )
        elif self.variable or self.denominator:
            raise ValueError("`variable` and `denominator` do not go with `of` and `between`")
        elif len(self.of) != (1 if self.between else 2):
            raise ValueError("a ratio is `of` two estimates, or `of` one and `between` its domains")
        return self


class PredictiveMargin(Comparison):
    fewest_levels = 1
    statistic: Literal["predictive_margin"]
    of: Names
    between: Name

    @model_validator(mode="after")
    def _is_of_one_model(self) -> Self:
        if len(self.of) != 1:
            raise ValueError("a predictive margin is `of` one regression")
        return self

    def mentions(self) -> Iterator[Mention]:
        return self.named_by("between")

    def faults(self, place: str, sources: Sequence[Estimate]) -> Iterator[Fault]:
        [model], name = sources, self.between
        if not isinstance(model, Regression):
            cause = f"`{model.name}` is a {model.statistic}, and makes no predictions"
            yield Fault(f"{place}.of", cause, "Name a `regression`.")
        elif name in model.by:
            cause = f"`{model.name}` is fitted apart for each {name}, so it cannot predict for another"
            yield Fault(f"{place}.between", cause, f"Have {name} among its `predictors`, and not in `by`.")
        elif name not in model.predictors:
            remedy = f"Add it to them, or choose from {listed(model.predictors, most=15)}."
            yield Fault(f"{place}.between", f"{name} is not among the `predictors` of `{model.name}`", remedy)


class Test(Comparison, OfTwo):
    statistic: Literal["test"]
    terms: Levels = Field(default_factory=list)

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if len(self.of) != (0 if self.variables else 1):
            raise ValueError("a test is either `of` one estimate, or of the table of two `variables`")
        if self.variables and (self.between or self.terms):
            raise ValueError("`between` and `terms` go with `of`, and not with `variables`")
        return self


AnyEstimate = Annotated[
    Total
    | Mean
    | Proportion
    | Ratio
    | Quantile
    | Density
    | Gini
    | QuintileShare
    | Poverty
    | Variance
    | Correlation
    | Function
    | Regression
    | CallsTrend
    | PredictiveMargin
    | Difference
    | Test,
    Field(discriminator="statistic"),
]


def source_faults(estimates: Sequence[Estimate]) -> Iterator[Fault]:
    """Names under `of` that are not those of an earlier estimate which can be compared; and `faults`."""
    earlier: dict[str, Estimate] = {}
    for index, options in enumerate(estimates):
        for name in options.sources():
            place = f"estimates.{index}.of"
            if name not in earlier:
                is_later = not earlier or any(each.name == name for each in estimates[index + 1 :])
                remedy = "List that estimate before this one." if is_later else suggest(name, earlier)
                yield Fault(place, f"no earlier estimate is named `{name}`", remedy)
            elif isinstance(earlier[name], Test):
                yield Fault(place, f"`{name}` is a test, and has no rows to compare", "Name an estimate.")
        if all(name in earlier for name in options.sources()):
            yield from options.faults(f"estimates.{index}", [earlier[name] for name in options.sources()])
        earlier[options.name] = options
