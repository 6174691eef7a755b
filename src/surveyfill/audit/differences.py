"""What differs between two runs, or between two runs of a stage."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from surveyfill.audit.agreement import agreement
from surveyfill.audit.earlier_tables import PREDECESSORS, SUCCESSORS
from surveyfill.audit.stored_run import StoredRun
from surveyfill.errors import listed, with_and
from surveyfill.estimation.movement import movement
from surveyfill.run_data import stored_weights
from surveyfill.store.fingerprints import flattened
from surveyfill.store.records import Basis

# Tables, by what a user would call them.
_INPUTS = {
    "data": "the data file",
    "sample": "the data",
    "design": "the design",
    **dict.fromkeys(["changes", "deductions"], "the edited values"),
    "outliers": "the outliers",
    "copies": "the file's imputed values",
    "copy_weights": "the weights of the file's imputations",
    **dict.fromkeys([*SUCCESSORS, *PREDECESSORS, "cell_collapses"], "the donor pools"),
    **dict.fromkeys(["fills", "parameters"], "the imputed values"),
    **dict.fromkeys(stored_weights.TABLES, "the replicate weights"),
}


@dataclass(frozen=True)
class KeyChange:
    key: str
    before: Any
    after: Any


def changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[KeyChange]:
    keys = [key for key in {**after, **before} if before.get(key) != after.get(key)]
    return [KeyChange(key, before.get(key), after.get(key)) for key in keys]


def why(before: Basis, after: Basis) -> str:
    """Why a stage has to run again, such as "cells of wages changed"."""
    # A variable that the stage has begun or ceased to use has not changed by that.
    in_one = before.inputs.keys() ^ after.inputs.keys()
    apart = {key.removeprefix("sample.") for key in in_one if key.startswith("sample.")}
    keys = (change.key for change in changes(before.spec, after.spec))
    causes = [_spec_key(key, before.spec, after.spec) for key in keys if _declared(key) not in apart]
    inputs = (change.key for change in changes(before.inputs, after.inputs))
    causes += [_input(key) for key in inputs if key.partition("sample.")[2] not in apart]
    causes += [f"the version of {change.key}" for change in changes(before.libraries, after.libraries)]
    causes += [f"the source of {change.key}" for change in changes(before.code, after.code)]
    if not (causes := list(dict.fromkeys(causes))):
        return "its result was no longer in the cache"
    return f"{with_and(causes) if len(causes) <= 3 else listed(causes, most=3)} changed"


def _declared(key: str) -> str | None:
    """The variable that a key of `columns` is about."""
    return key.removeprefix("columns.").rpartition(".")[0] if key.startswith("columns.") else None


def _input(name: str) -> str:
    """What a user would call a stage's input. A joined file or a cold deck goes by its key in the spec."""
    name = "sample" if name.startswith("sample.") else name
    return "the margins" if name.startswith("weighting.") else _INPUTS.get(name, name)


def _spec_key(key: str, before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    section, _, rest = key.partition(".")
    index, _, option = rest.partition(".")
    label = f"{section}.{index}.{'variables' if section == 'impute' else 'name'}"
    if not index.isdecimal() or section not in ("impute", "edits", "estimates"):
        return key
    if label not in before or label not in after or before[label] != after[label]:
        return f"the list of {'imputation steps' if section == 'impute' else section}"
    return f"{option} of {' and '.join(after[label]) if section == 'impute' else after[label]}"


class RunDifference:
    """What `diff` and `rerun` report of two runs in one store.

    `mismatches` and `harmless` say, by table, how the tables of the first run differ in the second.
    `estimates` says how far each estimate moved, and is None unless both runs have estimates.
    `labelled` is the same table with the second run's labels beside it.
    """

    def __init__(self, before: StoredRun, after: StoredRun) -> None:
        old, new = before.manifest, after.manifest
        self.inputs = changes(*({file.name: file.sha256 for file in run.inputs} for run in (old, new)))
        self.spec = changes(flattened(old.spec), flattened(new.spec))
        self.versions = changes(old.versions, new.versions)
        self.code = [change.key for change in changes(_code(before, after), _code(after, before))]
        # The report always differs, because it holds the run's id and time.
        self.tables = [out.name for stage in old.stages for out in stage.outputs if out.name != "report.html"]
        found = {name: agreement(before, after, name) for name in self.tables}
        self.mismatches = {name: each.mismatches for name, each in found.items() if each.mismatches}
        self.harmless = {name: each.harmless for name, each in found.items() if each.harmless}
        self.estimates = self.labelled = None
        if before.has("estimates") and after.has("estimates"):
            self.estimates = movement(before.every_estimate, after.every_estimate)
            self.labelled = after.labels.beside(self.estimates, after.spec)


def _code(run: StoredRun, other: StoredRun) -> dict[str, str]:
    """The hash of each module of a run, over the stages that the other run finished too."""
    stages = (stage for stage in run.manifest.stages if other.manifest.stage(stage.name))
    return {module: digest for stage in stages for module, digest in run.store.basis(stage).code.items()}
