"""The spec as a whole."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from surveyfill.schemas.methods import AnyEstimate, AnyImputation, AnyWeighting, Jackknife, Rake
from surveyfill.schemas.section import Mention, Name, Names, Section, Sql, named, used_in
from surveyfill.schemas.variables import Column, Cut, Derivation, Edit


class Data(Section):
    path: Name | None = None
    id: Name | None = None
    encoding: str | None = None
    separator: Annotated[str, Field(pattern=r"^[\t -~]$")] | None = None

    @field_validator("encoding")
    @classmethod
    def _is_a_text_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"`{encoding}` is no encoding; usual ones are utf-8, utf-16 and cp1252"
            ) from None
        return encoding and codecs.lookup(encoding).name

    def mentions(self) -> Iterator[Mention]:
        return named("id", self.id)


class Design(Section):
    weight: Name | None = None
    strata: Names = Field(default_factory=list)
    psu: Name | None = None
    fpc: Name | None = None
    respondent: Sql | None = None
    lonely_psu: Literal["collapse", "certainty", "center"] | None = None

    def mentions(self) -> Iterator[Mention]:
        yield from named("weight", self.weight)
        yield from named("strata", *self.strata)
        yield from named("psu", self.psu)
        yield from named("fpc", self.fpc)
        yield from used_in("respondent", self.respondent)


class Gates(Section):
    min_response_rate: Annotated[float, Field(ge=0, le=1)] | None = None
    max_imputed_share: Annotated[float, Field(ge=0, le=1)] | None = None
    max_weight_ratio: Annotated[float, Field(ge=1)] | None = None
    max_cv: Annotated[float, Field(ge=0)] | None = None
    max_failed_edits: Annotated[int, Field(ge=0)] = 0
    max_change: Annotated[float, Field(ge=0)] | None = None


class Outputs(Section):
    microdata: bool = True


class Spec(Section):
    name: str = "survey"
    seed: Annotated[int, Field(strict=True)] = 0
    data: Data = Data()
    columns: dict[Name, Column] = Field(default_factory=dict)
    derive: dict[Name, Derivation] = Field(default_factory=dict)
    design: Design = Design()
    edits: list[Edit] = Field(default_factory=list)
    impute: list[AnyImputation] = Field(default_factory=list)
    weighting: list[AnyWeighting] = Field(default_factory=list)
    replicates: Jackknife = Jackknife()
    estimates: list[AnyEstimate] = Field(default_factory=list)
    gates: Gates = Gates()
    outputs: Outputs = Outputs()

    @model_validator(mode="before")
    @classmethod
    def _an_empty_section_is_absent(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        return {key: value for key, value in keys.items() if value is not None or key not in cls.model_fields}

    @field_validator("name")
    @classmethod
    def _can_name_a_folder(cls, name: str) -> str:
        if not 0 < len(name.encode()) <= 200 or re.search(r'^[. ]|[. ]$|[\x00-\x1f/\\:*?"<>|%&]', name):
            raise ValueError(
                "the name is used for a folder and a deployment, so it must be short, must not start or end "
                'with a dot or a space, and cannot hold / \\ : * ? " < > | % &'
            )
        return name

    @property
    def margin_files(self) -> dict[str, str]:
        """The path of each margins file, by its key in the spec."""
        steps = enumerate(self.weighting)
        return {f"weighting.{index}.margins": step.margins for index, step in steps if isinstance(step, Rake)}

    @property
    def input_files(self) -> dict[str, str]:
        """The margins files, and the data file under the key "data"."""
        return ({"data": self.data.path} if self.data.path else {}) | self.margin_files

    def with_files(self, paths: Mapping[str, str | None]) -> Self:
        """With other paths for some of `input_files`."""
        data = self.data.model_copy(update={"path": paths["data"]}) if "data" in paths else self.data
        weighting = [
            step.model_copy(update={"margins": paths[key]})
            if (key := f"weighting.{index}.margins") in paths
            else step
            for index, step in enumerate(self.weighting)
        ]
        return self.model_copy(update={"data": data, "weighting": weighting})

    def mentions(self) -> Iterator[Mention]:
        """Every variable that is named outside `derive`, with the full key that names it."""
        sections: dict[str, Section] = {"data": self.data, "design": self.design}
        for name, column in self.columns.items():
            yield f"columns.{name}", name
            sections[f"columns.{name}"] = column
        for key in ("edits", "impute", "weighting", "estimates"):
            sections |= {f"{key}.{index}": section for index, section in enumerate(getattr(self, key))}
        for place, section in sections.items():
            yield from ((f"{place}.{key}", name) for key, name in section.mentions())

    def derived_from(self, name: str) -> list[str]:
        rule = self.derive[name]
        return [source for _, source in (rule.mentions() if isinstance(rule, Cut) else used_in(name, rule))]

    def part(self, keys: Iterable[str], variables: Iterable[str] = ()) -> Self:
        """These sections alone, with the derivations that they or `variables` need."""
        part = type(self)().model_copy(update={key: getattr(self, key) for key in keys})
        waiting = [*variables, *(name for _, name in part.mentions())]
        needed: set[str] = set()
        while waiting:
            if (name := waiting.pop()) in self.derive and name not in needed:
                needed.add(name)
                waiting += self.derived_from(name)
        derive = {name: rule for name, rule in self.derive.items() if name in needed}
        return part.model_copy(update={"derive": derive})
