"""The margins that reference surveys give. Each is taken through its own stages, in memory."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from surveyfill.errors import Warn, ignore
from surveyfill.files.spec_files import as_parquet, read_files
from surveyfill.files.survey import SurveyFiles
from surveyfill.flows.in_memory import InMemory
from surveyfill.flows.references.specs import in_reference, reference_survey, with_reference_files
from surveyfill.flows.references.totals import ReferenceTotals, declared_kinds
from surveyfill.numerics.blas import ONE_BLAS_THREAD
from surveyfill.numerics.grouping import Floats
from surveyfill.preflight.fitted_spec import fitted
from surveyfill.schemas.sections.weighting import estimates_key
from surveyfill.schemas.spec import Checks, Spec
from surveyfill.tasks import estimate
from surveyfill.weighting.reference import DIRECTIONS

# The keys of the files that hold a survey's units, and of those of its own references.
_UNITS = re.compile(r"(?!.*\.(join\.|catalog))(.*\.files\.)?data($|\.)")


def read_survey(spec: Spec, warn: Warn, frames: Mapping[str, pl.DataFrame] | None = None) -> SurveyFiles:
    """A spec's files in memory, with the margins that its references give."""
    return _with_margins(read_files(with_reference_files(spec, None, warn), warn, frames=frames), warn)


def _with_margins(files: SurveyFiles, warn: Warn) -> SurveyFiles:
    if not files.spec.references:
        return files
    warn_of_shared_units(files, warn)
    made = {key: as_parquet(table) for key, table in reference_margins(files, warn).items()}
    return replace(files, stored={**files.stored, **made})


def reference_margins(files: SurveyFiles, warn: Warn) -> dict[str, pl.DataFrame]:
    """A table for each step that has a reference, by its key among the run's inputs.

    The steps that have one reference share its directions, and other references' directions are 0 for them.
    """
    groups, references = _by_survey(files.spec), files.spec.references
    with ONE_BLAS_THREAD:
        found = [_estimated(files, keys, warn) for keys in groups]
    every, tables = block_diag(*(own for _, own in found)), {}
    parts = np.split(every, np.cumsum([len(own) for _, own in found])[:-1])
    for keys, (table, _), own in zip(groups, found, parts, strict=True):
        table = table.with_columns(pl.Series(DIRECTIONS, own.tolist(), pl.List(pl.Float64)))
        for key in keys:
            rows = (table.filter(variable=variable) for variable in references[key].variables)
            tables[estimates_key(key)] = pl.concat(rows)
    return tables


def asked(spec: Spec) -> Mapping[str, object]:
    """All that the margins depend on in the spec that names the references."""
    variables = {key: reference.variables for key, reference in spec.references.items()}
    return {
        "groups": _by_survey(spec),
        "kinds": declared_kinds(spec),
        "waves": spec.data.has_waves,
    } | variables


def warn_of_shared_units(files: SurveyFiles, warn: Warn) -> None:
    seen = [files.stored[key] for key in files.spec.data_keys if _UNITS.match(key)]
    for key, *_ in _by_survey(files.spec):
        own = [f"{key}.files.{name}" for name in files.spec.references[key].paths if _UNITS.match(name)]
        if shared := [name for name in own if files.stored[name] in seen]:
            warn(
                f"{key}: {files.name(shared[0])} also holds the data of this survey or of another reference. "
                "Standard errors take the samples as independent, and are wrong if they share units."
            )
        seen += [files.stored[name] for name in own]


def _by_survey(spec: Spec) -> list[list[str]]:
    """The keys that name one reference."""
    groups: dict[object, list[str]] = {}
    for key, reference in spec.references.items():
        groups.setdefault((reference.spec, *sorted(reference.paths.items())), []).append(key)
    return list(groups.values())


def _estimated(files: SurveyFiles, keys: Sequence[str], warn: Warn) -> tuple[pl.DataFrame, Floats]:
    spec = files.spec
    variables = list(dict.fromkeys(name for key in keys for name in spec.references[key].variables))
    with in_reference(keys[0], spec.references[keys[0]], warn) as own_warn:
        own = reference_survey(files, keys[0])
        with own.origin.locating():
            own = fitted(_with_margins(own, own_warn), own_warn)
        with own.origin.locating():
            survey = InMemory.of(own).edited(own_warn).with_chosen_steps().completed(own_warn)
        totals = ReferenceTotals(
            survey.inputs(own_warn), variables, declared_kinds(spec), spec.data.has_waves
        )
        update = {"estimates": totals.estimates, "tables": [], "suppress": None, "checks": Checks(bias=False)}
        inputs = replace(survey, spec=survey.spec.model_copy(update=update)).inputs(ignore)
        # The plain model's blocks come first.
        blocks = range(estimate.count(inputs) // len(inputs.spec.models))
        return totals.margins([estimate.estimate_block(inputs, number) for number in blocks])
