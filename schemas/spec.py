"""The spec as a whole."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, StrictBool, field_validator, model_validator

from surveyfill import limits
from surveyfill.schemas.sections.data import WAVE, Data
from surveyfill.schemas.sections.design import Design
from surveyfill.schemas.sections.each import with_subjects
from surveyfill.schemas.sections.edits import AnyEdit, Edit, SolverOptions
from surveyfill.schemas.sections.estimates import AnyEstimate
from surveyfill.schemas.sections.imputation import AnyImputation, ImputeStep
from surveyfill.schemas.sections.publication import OECD, Suppression, Table, Thresholds
from surveyfill.schemas.sections.replicates import AnyReplicates, Jackknife
from surveyfill.schemas.sections.section import Count, Mention, Name, Section, several, used_in
from surveyfill.schemas.sections.sensitivity import PLAIN_MODEL, Assumptions, Sensitivity, one_by_one
from surveyfill.schemas.sections.variables import Column, Derivation
from surveyfill.schemas.sections.weighting import AnyWeighting, Reference

_Node = TypeVar("_Node")


class Gates(Section):
    min_response_rate: Annotated[float, Field(ge=0, le=1)] | None = None
    max_imputed_share: Annotated[float, Field(ge=0, le=1)] | None = None
    max_weight_ratio: Annotated[float, Field(ge=1)] | None = None
    max_cv: Annotated[float, Field(ge=0)] | None = None
    max_failed_edits: Annotated[int, Field(ge=0)] = 0
    max_change: Annotated[float, Field(ge=0)] | None = None
    max_size_change: Annotated[float, Field(ge=0)] | None = None
    max_bias: Annotated[float, Field(ge=0)] | None = None


class Checks(Section):
    bias: StrictBool = True


class Outputs(Section):
    microdata: bool = True
    report: bool = True
    workbook: Literal["accessible", "banner", False] = "accessible"
    title: Name | None = None


def reachable(names: Iterable[_Node], sources: Callable[[_Node], Iterable[_Node]]) -> set[_Node]:
    """These names, their sources, the sources of those, and so on. A cycle does no harm."""
    found, waiting = set(), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += sources(name)
    return found


def _files(key: str, steps: Iterable[Section]) -> dict[str, str]:
    return {place: path for i, step in enumerate(steps) for place, path in step.files(f"{key}.{i}").items()}


class Spec(Section):
    name: str = "survey"
    seed: Annotated[int, Field(strict=True)] = 0
    data: Data = Data()
    columns: dict[Name, Column] = Field(default_factory=dict)
    derive: dict[Name, Derivation] = Field(default_factory=dict)
    design: Design = Design()
    edits: list[AnyEdit] = Field(default_factory=list)
    solver: SolverOptions = SolverOptions()
    impute: list[AnyImputation] = Field(default_factory=list)
    imputations: Annotated[Count, Field(ge=2, le=limits.IMPUTATIONS)] = 5
    sensitivity: Sensitivity = Field(default_factory=dict)
    weighting: list[AnyWeighting] = Field(default_factory=list)
    replicates: AnyReplicates = Jackknife()
    estimates: list[AnyEstimate] = Field(default_factory=list)
    tables: list[Table] = Field(default_factory=list)
    confidence: Annotated[float, Field(ge=0.5, le=0.9999)] = 0.95
    suppress: Suppression | None = None
    checks: Checks = Checks()
    gates: Gates = Gates()
    outputs: Outputs = Outputs()

    @model_validator(mode="before")
    @classmethod
    def _an_empty_section_is_absent(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        return {key: value for key, value in keys.items() if value is not None or key not in cls.model_fields}

    @model_validator(mode="before")
    @classmethod
    def _each_needs_no_variable(cls, keys: Any) -> Any:
        return with_subjects(keys) if isinstance(keys, dict) else keys

    @field_validator("confidence", mode="before")
    @classmethod
    def _is_no_percentage(cls, given: Any) -> Any:
        if found := re.fullmatch(r"([5-9]\d(?:\.\d+)?) ?%?", str(given)):
            raise ValueError(f"this is a share and not a percentage, so write {float(found[1]) / 100:g}")
        return given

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
    def steps(self) -> dict[str, ImputeStep]:
        """The imputation steps, each followed by its fallbacks, by their place in the spec."""
        chains = (step.chain(f"impute.{index}") for index, step in enumerate(self.impute))
        return {place: each for chain in chains for place, each in chain.items()}

    @property
    def models(self) -> dict[str, Assumptions]:
        """The plain model, and then those of `sensitivity`."""
        lists = (one_by_one(name, assumptions) for name, assumptions in self.sensitivity.items())
        return {PLAIN_MODEL: {}} | {name: each for models in lists for name, each in models.items()}

    @property
    def thresholds(self) -> Thresholds | None:
        """Those of `suppress`, unless it is NCHS's standards."""
        if isinstance(self.suppress, Thresholds):
            return self.suppress
        return OECD if self.suppress == "oecd" else None

    @property
    def fixed(self) -> list[str]:
        """The variables that the id and the design rest on, which nothing may change."""
        return [name for section in (self.data, self.design) for _, name in section.mentions()]

    @property
    def code_columns(self) -> list[str]:
        waves = [WAVE] if self.data.has_waves else []
        return [*several(self.data.id), *waves, *several(self.design.psu), *self.design.strata]

    @property
    def declared_columns(self) -> dict[str, Column]:
        """Those of the file. Ids, strata and PSUs are codes unless declared, so 1.1 and 1.10 stay apart."""
        columns = {name: column for name, column in self.columns.items() if name not in self.derive}
        if self.data.waves:
            columns[WAVE] = columns.get(WAVE, Column()).model_copy(update={"levels": list(self.data.waves)})
        elif self.data.wave in columns:
            keys = columns[self.data.wave].model_dump(exclude={"applies_when"})
            own = columns[WAVE].model_dump(exclude_defaults=True) if WAVE in columns else {}
            columns[WAVE] = Column.model_construct(**keys | own)
        for name in self.code_columns:
            if (column := columns.get(name, Column())).kind is None:
                columns[name] = column.model_copy(update={"type": "category"})
        return columns

    @property
    def fix_rules(self) -> dict[str, Edit]:
        """The rules whose action is `fix`, by their place in the spec."""
        edits = enumerate(self.edits)
        return {f"edits.{i}": edit for i, edit in edits if isinstance(edit, Edit) and edit.action == "fix"}

    @property
    def data_files(self) -> dict[str, str]:
        """The path of each file that the sample is made from, by its key in the spec."""
        return self.data.files("data")

    @property
    def data_keys(self) -> tuple[str, ...]:
        """The keys of those files, and "data" for a frame that takes the place of `data.path`."""
        return (*([] if self.data.path or self.data.waves else ["data"]), *self.data_files)

    @property
    def margin_files(self) -> dict[str, str]:
        """The same for the weighting."""
        return _files("weighting", self.weighting)

    @property
    def references(self) -> dict[str, Reference]:
        """The other surveys that give margins, by their keys among `margin_files`."""
        steps = enumerate(self.weighting)
        return {f"weighting.{index}.margins": step.reference for index, step in steps if step.reference}

    @property
    def reference_files(self) -> dict[str, str]:
        """The files that those surveys read."""
        own = self.references.items()
        return {f"{key}.files.{name}": path for key, each in own for name, path in each.paths.items()}

    @property
    def source_files(self) -> dict[str, str]:
        """The same for the imputation: cold decks and earlier waves."""
        return _files("impute", self.impute)

    @property
    def input_files(self) -> dict[str, str]:
        return self.data_files | self.margin_files | self.reference_files | self.source_files

    def with_files(self, paths: Mapping[str, str | None]) -> Self:
        """With other paths for some of `input_files`."""
        lists = {
            key: [step.relocated(f"{key}.{index}", paths) for index, step in enumerate(getattr(self, key))]
            for key in ("impute", "weighting")
        }
        return self.model_copy(update={"data": self.data.relocated("data", paths), **lists})

    def mentions(self) -> Iterator[Mention]:
        """Every variable that is named outside `derive`, with the full key that names it."""
        sections: dict[str, Section] = {key: getattr(self, key) for key in ("data", "design", "replicates")}
        for name, column in self.columns.items():
            yield f"columns.{name}", name
            sections[f"columns.{name}"] = column
        for model, assumptions in self.sensitivity.items():
            yield from ((f"sensitivity.{model}.{name}", name) for name in assumptions)
        for key in ("edits", "impute", "weighting", "estimates", "tables"):
            sections |= {f"{key}.{index}": section for index, section in enumerate(getattr(self, key))}
        for place, section in sections.items():
            yield from ((f"{place}.{key}", name) for key, name in section.mentions())

    def derived_from(self, name: str) -> list[str]:
        """The variables that a derivation names. A column of the file has none."""
        rule = self.derive.get(name)
        return [
            source for _, source in (rule.mentions() if isinstance(rule, Section) else used_in(name, rule))
        ]

    def part(self, keys: Iterable[str], variables: Iterable[str] = ()) -> Self:
        """These sections alone, with the derivations that they or `variables` need."""
        part = type(self)().model_copy(update={key: getattr(self, key) for key in keys})
        needed = reachable([*variables, *(name for _, name in part.mentions())], self.derived_from)
        derive = {name: rule for name, rule in self.derive.items() if name in needed}
        return part.model_copy(update={"derive": derive})
