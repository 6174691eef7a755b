"""The options of each imputation method."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, StrictBool, model_validator

from surveyfill.schemas.sections.each import ForEach, is_short
from surveyfill.schemas.sections.interactions import Interactions, with_lower_orders
from surveyfill.schemas.sections.section import Count, Levels, Mention, Name, Names

_Some = Annotated[Names, Field(min_length=1)]
# What a recipient is given: a donor's own values, values that are drawn from a model, or means.
Gives = Literal["copies", "draws", "means"]
# The keys that a step passes on to its fallback, and to the methods that `evaluate` compares it with.
INHERITED_KEYS = ("variables", "cells", "min_donors", "weights", "same_within", "waves")


class ImputeStep(ForEach):
    # A fractional method gives a recipient several values, so it cannot be put in one cell.
    fractional: ClassVar[bool] = False
    # The keys whose variables a recipient's value is predicted from, or its donor matched on.
    auxiliary_keys: ClassVar[tuple[str, ...]] = ()
    is_univariate: ClassVar[bool] = False
    # Whether donors are drawn at random by weight alone, so that reweighting them changes what is drawn.
    draws_by_weight: ClassVar[bool] = False
    # Whether each variable has a model and donors of its own, and the model's parameters are drawn first.
    draws_parameters: ClassVar[bool] = False
    # Whether each of the step's variables is predicted from the others.
    is_chained: ClassVar[bool] = False
    # Whether Schafer and Schenker's variance for imputed means applies.
    has_analytic_variance: ClassVar[bool] = False
    # Whether a model takes the step's own variables, and so must know numbers from categories.
    models_its_variables: ClassVar[bool] = False
    # Whether a tree on the auxiliary variables divides the cells. It takes a blank as one more value.
    grows_tree: ClassVar[bool] = False

    method: str
    variables: _Some
    cells: Names = Field(default_factory=list)
    min_donors: Count = 5
    weights: Literal["final", "base"] = "final"
    same_within: _Some | None = None
    waves: Annotated[Levels, Field(min_length=1)] | None = None
    fallback: "AnyImputation | None" = None
    chosen_by: Literal["auto"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _fallback_inherits(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or not isinstance(fallback := keys.get("fallback"), str | dict):
            return keys
        inherited = {key: keys[key] for key in INHERITED_KEYS if key in keys}
        return keys | {
            "fallback": inherited | ({"method": fallback} if isinstance(fallback, str) else fallback)
        }

    @model_validator(mode="after")
    def _variables_and_fallback_fit(self) -> Self:
        if self.each and self.variables != ["each"]:
            raise ValueError(
                "`each` makes a step for each variable, and `variables` one for all, so choose one"
            )
        if self.fallback and (self.fallback.variables != self.variables or self.fallback.each):
            raise ValueError("a fallback fills its step's own `variables`")
        if self.fallback and (self.fractional or self.fallback.fractional):
            raise ValueError("a fractional method can neither have a `fallback` nor be one")
        if self.fallback and "auto" in (self.method, self.fallback.method):
            raise ValueError("`auto` chooses its own fallback, so it can neither have one nor be one")
        if self.fallback and self.fallback.is_multiple != self.is_multiple:
            raise ValueError("a step and its `fallback` must both be multiple, or both single")
        if self.fallback and self.fallback.same_within != self.same_within:
            raise ValueError("a fallback has its step's own `same_within`")
        if self.fallback and self.fallback.waves != self.waves:
            raise ValueError("a fallback has its step's own `waves`")
        if self.is_univariate and len(self.variables) > 1:
            raise ValueError(f"`{self.method}` takes one variable a step; `chained` takes several")
        return self

    @property
    def auxiliaries(self) -> list[str]:
        return [name for _, name in self.named_by(*self.auxiliary_keys)]

    def crossed(self) -> list[tuple[str, ...]]:
        """The interactions in its model, with those of lower order."""
        return []

    @property
    @abstractmethod
    def gives(self) -> Gives:
        """Every method must say. It decides how values are stored, and which estimates they can bear."""

    @property
    def is_multiple(self) -> bool:
        return False

    @property
    def is_improper(self) -> bool:
        """Whether it is multiple, and yet leaves out the uncertainty of its own model."""
        return False

    @property
    def matches_on_weight(self) -> bool:
        return False

    @property
    def takes_odds(self) -> bool:
        """Whether a sensitivity model can change its chance of drawing a level."""
        return (self.draws_by_weight or self.fractional) and len(self.variables) == 1

    @property
    def copies(self) -> bool:
        """Whether each value is a donor's own."""
        return self.gives == "copies"

    @property
    def draws(self) -> bool:
        """Whether the values are spread as reported ones are, and are not means."""
        return self.gives != "means"

    @property
    def deck_key(self) -> str | None:
        """The key of a file whose rows are donors."""
        return next((key for key in self.file_keys if getattr(self, key)), None)

    @property
    def uses_respondents(self) -> bool:
        """Whether this sample's respondents donate. If not, the values count as known."""
        return self.deck_key is None

    def computes(self, variable: str) -> bool:
        """Whether the step does arithmetic on a variable, where others copy it or draw its levels."""
        return not self.copies

    def can_reweight(self, is_number: Mapping[str, bool]) -> bool:
        """Whether reweighting the donors changes the distribution of these variables, and nothing else."""
        return len(is_number) == 1 and (self.draws_by_weight or self.takes_odds)

    def covers(self, wave: str) -> bool:
        return self.waves is None or wave in self.waves

    def narrowed(self, waves: list[str] | None, variables: Sequence[str]) -> Self:
        """For these waves and some of its variables, as are its fallbacks."""
        fallback = self.fallback and self.fallback.narrowed(waves, variables)
        return self.model_copy(update={"waves": waves, "variables": list(variables), "fallback": fallback})

    def chain(self, place: str) -> dict[str, "ImputeStep"]:
        """This step and its fallbacks, by their places in the spec."""
        return {place: self} | (self.fallback.chain(f"{place}.fallback") if self.fallback else {})

    def mentions(self) -> Iterator[Mention]:
        yield from self.named_by("variables", "cells", "same_within", *self.auxiliary_keys)
        if self.fallback:
            yield from ((f"fallback.{key}", name) for key, name in self.fallback.mentions())

    def files(self, place: str) -> dict[str, str]:
        return super().files(place) | (self.fallback.files(f"{place}.fallback") if self.fallback else {})

    def relocated(self, place: str, paths: Mapping[str, str | None]) -> Self:
        moved = {key: paths[f"{place}.{key}"] for key in self.file_keys if f"{place}.{key}" in paths}
        fallback = self.fallback and self.fallback.relocated(f"{place}.fallback", paths)
        return self.model_copy(update={**moved, "fallback": fallback})


class Matching(ImputeStep):
    """Chooses donors otherwise than in proportion to weight, and so must match on the weight."""

    match_on_weight: StrictBool | None = None

    @property
    def matches_on_weight(self) -> bool:
        return self.match_on_weight is not False


class Regressing(ImputeStep):
    """Fits a regression on its `predictors`."""

    auxiliary_keys = ("predictors",)
    interactions: Interactions | None = None

    def crossed(self) -> list[tuple[str, ...]]:
        return with_lower_orders(self.interactions or ())


class Auto(ImputeStep):
    """Stands for ordinary steps, which are chosen once the sample is edited."""

    gives: ClassVar[Gives] = "copies"
    takes_odds: ClassVar[bool] = True
    auxiliary_keys = ("predictors",)
    models_its_variables = True
    method: Literal["auto"]
    predictors: Names = Field(default_factory=list)


class HotDeck(Matching):
    gives: ClassVar[Gives] = "copies"
    draws_by_weight = True
    method: Literal["hot_deck"]
    max_uses: Count | None = None

    @model_validator(mode="after")
    def _matching_needs_a_limit(self) -> Self:
        if self.match_on_weight is not None and not self.max_uses:
            raise ValueError("`match_on_weight` goes with `max_uses`; otherwise donors are drawn by weight")
        return self

    @property
    def matches_on_weight(self) -> bool:
        return self.max_uses is not None and super().matches_on_weight

    @property
    def takes_odds(self) -> bool:
        return self.max_uses is None and super().takes_odds


class BootstrapImputation(ImputeStep):
    gives: ClassVar[Gives] = "copies"
    is_multiple: ClassVar[bool] = True
    draws_by_weight = True
    method: Literal["abb", "bayesian_bootstrap"]


class Repeatable(ImputeStep):
    multiple: StrictBool = False
    proper: StrictBool | None = None

    @model_validator(mode="after")
    def _proper_needs_multiple(self) -> Self:
        if self.proper is not None and not self.multiple:
            raise ValueError("`proper` goes with `multiple: true`")
        return self

    @property
    def is_multiple(self) -> bool:
        return self.multiple

    @property
    def is_improper(self) -> bool:
        return self.proper is False

    @property
    def resamples(self) -> bool:
        return self.multiple and not self.is_improper


class ColdDeck(ImputeStep):
    gives: ClassVar[Gives] = "copies"
    file_keys = ("source",)
    method: Literal["cold_deck"]
    source: Name


class Sequential(Matching):
    file_keys = ("start",)
    auxiliary_keys = ("order_by",)
    method: Literal["sequential"]
    order_by: Names = Field(default_factory=list)
    start: Name | None = None
    keep: Count = 1
    average: Count = 1

    @model_validator(mode="after")
    def _rotates_or_averages(self) -> Self:
        if self.keep > 1 and self.average > 1:
            raise ValueError("`keep` rotates the last values and `average` averages them, so choose one")
        return self

    @property
    def gives(self) -> Gives:
        return "copies" if self.average == 1 else "means"

    @property
    def uses_respondents(self) -> bool:
        return True


class WeightedSequential(ImputeStep):
    gives: ClassVar[Gives] = "copies"
    auxiliary_keys = ("order_by",)
    method: Literal["weighted_sequential"]
    order_by: Names = Field(default_factory=list)


class Nearest(Repeatable, Matching):
    gives: ClassVar[Gives] = "copies"
    auxiliary_keys = ("on",)
    method: Literal["nearest"]
    on: _Some
    k: Annotated[Count, Field(le=100)] = 1

    @model_validator(mode="before")
    @classmethod
    def _multiple_needs_a_choice(cls, keys: Any) -> Any:
        """With the nearest alone, a recipient keeps its donor in two resamples out of three."""
        return {"k": 5} | keys if isinstance(keys, dict) and keys.get("multiple") is True else keys


class Pmm(Regressing, Repeatable, Matching):
    gives: ClassVar[Gives] = "copies"
    models_its_variables = True
    method: Literal["pmm"]
    predictors: _Some
    k: Annotated[Count, Field(le=100)] = 5


class TreeImputation(Repeatable, Matching):
    gives: ClassVar[Gives] = "copies"
    auxiliary_keys = ("predictors",)
    models_its_variables = True
    grows_tree = True
    method: Literal["tree"]
    predictors: _Some


class CellMean(ImputeStep):
    gives: ClassVar[Gives] = "means"
    method: Literal["mean"]


class CellRatio(ImputeStep):
    gives: ClassVar[Gives] = "means"
    auxiliary_keys = ("auxiliary",)
    method: Literal["ratio"]
    auxiliary: Name


class CellRegression(Regressing):
    file_keys = ("source",)
    method: Literal["regression"]
    predictors: _Some
    residuals: StrictBool = False
    source: Name | None = None

    @property
    def gives(self) -> Gives:
        return "draws" if self.residuals else "means"


class CarryForward(ImputeStep):
    gives: ClassVar[Gives] = "draws"
    file_keys = ("source",)
    method: Literal["carry_forward"]
    source: Name
    trend: StrictBool | Annotated[float, Field(gt=0)] = False

    @model_validator(mode="after")
    def _cells_need_a_trend(self) -> Self:
        if self.cells and self.trend is not True and not self.fallback:
            raise ValueError("`cells` are for a trend, so set `trend: true` or leave them out")
        return self

    @property
    def deck_key(self) -> str | None:
        return None

    @property
    def uses_respondents(self) -> bool:
        return self.trend is True

    def computes(self, variable: str) -> bool:
        return bool(self.trend)


class Kernel(Repeatable):
    gives: ClassVar[Gives] = "draws"
    is_univariate = True
    method: Literal["kernel"]
    bandwidth: Annotated[float, Field(gt=0)] | None = None


class ConditionalMean(Regressing):
    gives: ClassVar[Gives] = "means"
    is_univariate = True
    has_analytic_variance = True
    method: Literal["conditional_mean"]
    predictors: Names = Field(default_factory=list)
    family: Literal["linear", "logistic", "poisson"] = "linear"
    correction: Literal["analytic", "bootstrap"] = "analytic"

    def computes(self, variable: str) -> bool:
        return self.family != "logistic"


class Modelling(Regressing):
    """Draws from models whose parameters are drawn first."""

    gives: ClassVar[Gives] = "draws"
    is_multiple: ClassVar[bool] = True
    takes_odds: ClassVar[bool] = True
    draws_parameters = True
    predictors: Names = Field(default_factory=list)

    @property
    def rounds(self) -> int:
        return 1

    def model_of(self, variable: str, is_number: bool) -> str:
        return self.method

    def computes(self, variable: str) -> bool:
        return self.model_of(variable, is_number=False) != "logistic"

    def can_reweight(self, is_number: Mapping[str, bool]) -> bool:
        return all(self.model_of(*each) != "pmm" for each in is_number.items())


class OneModel(Modelling):
    is_univariate = True
    method: Literal["normal", "logistic"]


class Chained(Matching, Modelling):
    is_chained = True
    models_its_variables = True
    method: Literal["chained"]
    models: dict[Name, Literal["pmm", "normal", "logistic"]] = Field(default_factory=dict)
    iterations: Annotated[Count, Field(le=1000)] = 10

    @model_validator(mode="after")
    def _models_are_of_its_variables(self) -> Self:
        if self.each or any(map(is_short, [*self.variables, *self.models])):
            return self
        for name in sorted(self.models.keys() - set(self.variables)):
            raise ValueError(f"`models` names {name}, which is not among the step's `variables`")
        return self

    @property
    def rounds(self) -> int:
        return self.iterations

    def model_of(self, variable: str, is_number: bool) -> str:
        return self.models.get(variable, "pmm" if is_number else "logistic")


class Fractions(ImputeStep):
    gives: ClassVar[Gives] = "copies"
    fractional = True


class Fefi(Fractions):
    method: Literal["fefi"]


class Fractional(Fractions):
    method: Literal["fractional"]
    donors: Annotated[Count, Field(ge=2)] = 5

    @model_validator(mode="after")
    def _draws_for_each_unit(self) -> Self:
        if self.same_within:
            raise ValueError("`fractional` selects donors for each unit apart, so `same_within` needs `fefi`")
        return self


class SuppliedImputation(ImputeStep):
    """Stands for whatever imputed a file that came with `data.imputation` or `data.plausible`."""

    gives: ClassVar[Gives] = "draws"
    is_multiple: ClassVar[bool] = True
    method: str = "supplied"
    is_plausible: bool = False  # so that no value was reported, even where the imputations agree


def by_wave(steps: Sequence[ImputeStep]) -> list[dict[int, ImputeStep]]:
    """The steps, by their numbers, of each wave that any names; and those of every other wave."""
    named = dict.fromkeys([*(wave for step in steps for wave in step.waves or ()), ""])
    return [{index: step for index, step in enumerate(steps) if step.covers(wave)} for wave in named]


AnyImputation = Annotated[
    Auto
    | HotDeck
    | ColdDeck
    | Sequential
    | WeightedSequential
    | Nearest
    | Pmm
    | TreeImputation
    | CellMean
    | CellRatio
    | CellRegression
    | CarryForward
    | Kernel
    | ConditionalMean
    | BootstrapImputation
    | OneModel
    | Chained
    | Fefi
    | Fractional,
    Field(discriminator="method"),
]
