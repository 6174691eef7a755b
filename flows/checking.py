"""Finding every fault of a spec and its files up to the weighting, without recording a run."""

import copy
import re
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from surveyfill.errors import Fault, SurveyfillError, ignore
from surveyfill.flows.caching import run_stage
from surveyfill.flows.executor import Executor
from surveyfill.flows.job import RunRequest, attempted, prepare
from surveyfill.flows.pipeline import check_outputs
from surveyfill.flows.progress import Progress
from surveyfill.schemas.loading import Draft, read_draft
from surveyfill.schemas.name_patterns import lacks_one_of
from surveyfill.schemas.origin import Moves, renumbered
from surveyfill.schemas.sections.section import several
from surveyfill.schemas.spec import Spec
from surveyfill.tasks.order import STAGES

_LAST_STAGE = "weight"
# No stage up to that one needs these sections.
_LATE = ("estimates", "tables", "confidence", "suppress", "checks", "gates", "outputs", "name", "sensitivity")
# Sections whose entries or keys do not depend on one another.
_BY_KEY = ("data", "columns", "derive", "design", "checks", "gates", "outputs", "sensitivity")
# Without any of these the data lack rows or columns, so nothing after them can be checked.
_MAKES_THE_TABLE = r"data(\.(path|join|waves?|plausible)(\..*)?)?"
# The places where a fault can come of a part of this section being gone.
_RESTS_ON = {
    "design": r"design($|\.(fpc|strata|lonely_psu))|replicates|weighting|estimates|tables|suppress",
    "impute": r"impute|sensitivity|estimates|tables",
    "edits": r"impute",
}


@dataclass
class Findings:
    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    spec: Spec | None = None
    rows: int = 0
    columns: int = 0
    is_complete: bool = True  # whether no fault can be hiding behind those that were found


def check(request: RunRequest) -> Findings:
    """A fault hides those behind it, so its part of the spec is set aside and the rest is checked again."""
    draft = read_draft(request.spec, request.overrides)
    findings, remainder = Findings(), _Remainder(copy.deepcopy(draft.document))
    with tempfile.TemporaryDirectory(prefix="surveyfill-") as folder:
        scratch = replace(request, store=Path(folder, "store"), out=Path(folder, "out"))
        while True:
            trial = replace(draft, document=remainder.document, origin=replace(draft.origin, lines={}))
            try:
                _attempt(trial, scratch, findings, whole=not remainder.has_lost_inputs)
                findings.is_complete = not remainder.has_lost_inputs
                return findings
            except SurveyfillError as error:
                fresh = [fault for fault in error.faults if not remainder.explains(fault)]
                located = draft.origin.after(remainder.moves).located(fresh)
                findings.faults = list(dict.fromkeys([*findings.faults, *located]))
                if not remainder.set_aside(error.faults):
                    findings.is_complete = False
                    return findings


def _attempt(draft: Draft, request: RunRequest, findings: Findings, whole: bool) -> None:
    """Run the stages up to the weighting, or the first alone if the spec is no longer `whole`.

    Without a step that they need, the later stages would find faults that are not there.
    """
    with attempted(request.store, ignore, is_saved=False) as attempt:
        job, names = prepare(request, attempt, draft), list(STAGES)
        findings.spec, findings.warnings = job.spec, attempt.manifest.warnings
        for name in names[: names.index(_LAST_STAGE) + 1 if whole else 1]:
            with job.origin.locating():
                job = run_stage(job, name, attempt, Executor(Progress()))
            findings.spec, findings.warnings = job.spec, attempt.manifest.warnings
        findings.rows, findings.columns = attempt.run.table("sample").shape
        if whole:
            with job.origin.locating():
                check_outputs(job, attempt)


class _Remainder:
    """The spec, less the parts that are known to be at fault."""

    def __init__(self, document: dict[str, Any]) -> None:
        self.document = document
        self.has_lost_inputs = False
        self._derived = set(self._deriving())
        self._lost_sections: set[str] = set()
        # How their names start, since `each` and a default name add the variable.
        self._lost_estimates: set[str] = set()
        self._numbers = {key: list(range(len(v))) for key, v in document.items() if isinstance(v, list)}

    @property
    def moves(self) -> Moves:
        """The numbers that the remaining items have in the whole spec."""
        lists = (renumbered(section, numbers) for section, numbers in self._numbers.items())
        return {place: written for moves in lists for place, written in moves.items()}

    def explains(self, fault: Fault) -> bool:
        """Whether the fault comes only of what was set aside."""
        if (lacks := lacks_one_of(fault, self._derived.difference(self._deriving()))) is not None:
            return lacks
        if absent := re.fullmatch(r"no earlier estimate is named `(.*)`", fault.cause):
            return self._is_lost(absent[1])
        return any(re.match(_RESTS_ON[section], fault.place) for section in self._lost_sections)

    def set_aside(self, faults: tuple[Fault, ...]) -> bool:
        """Remove the parts at fault. Returns False if nothing could be removed."""
        before = copy.deepcopy(self.document)
        items = set()
        for fault in faults:
            section, _, rest = fault.place.partition(".")
            part = self.document.get(section)
            if re.fullmatch(_MAKES_THE_TABLE, fault.place) or section not in self.document:
                continue
            self.has_lost_inputs |= section in Spec.model_fields and section not in _LATE
            if section in _RESTS_ON and not fault.cause.startswith("there is no key"):
                self._lost_sections.add(section)
            if isinstance(part, list) and (index := rest.partition(".")[0]).isdecimal():
                items.add((section, int(index)))
            elif isinstance(part, dict) and section in _BY_KEY and rest:
                for key in [key for key in part if f"{rest}.".startswith(f"{key}.")]:
                    del part[key]
            else:
                del self.document[section]
        for section, number in sorted(items, reverse=True):
            if number < len(self.document.get(section, ())):
                item = self.document[section].pop(number)
                del self._numbers[section][number]
                if section == "estimates":
                    self._lose(item)
        return self.document != before

    def _lose(self, estimate: Any) -> None:
        """An estimate, and with it the comparisons that rest on it."""
        for each in (each for each in [estimate, *self.document["estimates"]] if isinstance(each, dict)):
            if each is estimate or any(map(self._is_lost, several(each.get("of")))):
                self._lost_estimates.add(f"{each.get('name', each.get('statistic'))}_")

    def _is_lost(self, name: object) -> bool:
        return f"{name}_".startswith(tuple(self._lost_estimates))

    def _deriving(self) -> dict[str, Any]:
        return derive if isinstance(derive := self.document.get("derive"), dict) else {}
