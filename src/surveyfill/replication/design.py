"""The sample design, read from the data and checked."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from surveyfill.errors import DataError, Fault, Warn, counted, listed
from surveyfill.numerics.grouping import Floats, Ints, Mask, compact, cross, encode, row_codes, sum_by
from surveyfill.replication.outcomes import read_outcomes
from surveyfill.schemas.sections.design import Design
from surveyfill.schemas.sql.expressions import holds, parse
from surveyfill.variables.levels import describe_cell

_BLANK_WEIGHT = (
    "If this is a subsample's weight, which is blank outside the subsample, set `design.blank_weight: zero`. "
    "Otherwise correct the file: every sampled unit needs a weight, nonrespondents too."
)
_NEGATIVE_WEIGHT = (
    "If the producer's calibration made these weights, set `design.negative_weight: keep`. If they are "
    "missing codes, list them under the column's `missing`. Otherwise correct the file."
)


@dataclass(frozen=True)
class SampleDesign:
    """One value for each unit. PSU codes are unique across strata."""

    weight: Floats
    stratum: Ints
    psu: Ints
    rate: Floats  # the stratum's sampling fraction; 0 without an fpc
    responded: Mask
    # Only `design.status` marks any of these two kinds of unit. Neither is a respondent.
    ineligible: Mask
    unknown: Mask  # the units whose eligibility is unknown

    def as_table(self, options: Design) -> dict[str, Any]:
        left_out = () if options.status else ("ineligible", "unknown")
        return {name: values for name, values in vars(self).items() if name not in left_out}


def name_units(ids: pl.Series, which: Mask | Ints) -> str:
    """Such as "3 units (id 4, 9, 12)"."""
    units = np.flatnonzero(which) if which.dtype == bool else np.asarray(which, np.intp)
    first = ids.gather(units[:5]).to_list()
    return f"{counted(len(units), 'unit')} ({ids.name} {listed(first, total=len(units))})"


def read_design(options: Design, frame: pl.DataFrame, ids: pl.Series, warn: Warn) -> SampleDesign:
    if faults := list(_unusable_values(options, frame, ids)):
        raise DataError(*faults)
    strata = frame.select(options.strata)
    stratum = cross(*row_codes(strata) or [np.zeros(frame.height, np.intp)])[0]
    psu, psu_unit = cross(stratum, encode(frame[options.psu])[0] if options.psu else np.arange(frame.height))
    sampled = np.bincount(stratum[psu_unit])
    rate = _rates(frame[options.fpc], stratum, sampled, strata) if options.fpc else np.zeros(len(sampled))
    weight = _base_weights(options, frame, stratum, rate)
    design = SampleDesign(weight, stratum, psu, rate[stratum], *_outcomes(options, frame, ids, warn))
    if not (weight > 0)[design.responded].any():
        key = "status" if options.status else "respondent"
        remedy = f"Check `design.{key}` and `design.weight` against the values in the file."
        raise DataError.at("design", "no unit is a respondent with a weight above 0", remedy)
    return _without_lonely_psus(design, sampled, rate, options, strata, warn)


def _unusable_values(options: Design, frame: pl.DataFrame, ids: pl.Series) -> Iterator[Fault]:
    for key, name in options.mentions():
        if key == "respondent":
            continue
        place, column = f"design.{key}", frame[name]
        if column.has_nulls() and not (key == "weight" and options.blank_weight):
            cause = f"{name} is blank for {name_units(ids, column.is_null().to_numpy())}"
            remedy = "Every sampled unit needs a value, nonrespondents too. Correct the file."
            yield Fault(place, cause, _BLANK_WEIGHT if key == "weight" else remedy)
        if key not in ("weight", "fpc"):
            continue
        if not column.dtype.is_numeric():
            text = (column.is_not_null() & column.cast(pl.Float64, strict=False).is_null()).to_numpy()
            cause = f"{name} is not a number" + (f" for {name_units(ids, text)}" if text.any() else "")
            yield Fault(place, cause, f"Write numbers as 1234.5, and declare `{name}: {{type: number}}`.")
        elif key == "weight" and options.negative_weight:
            continue
        elif (negative := (column < 0).fill_null(False).to_numpy()).any():
            cause = f"{name} is negative for {name_units(ids, negative)}"
            remedy = "Correct the file: it must be 0 or more."
            yield Fault(place, cause, _NEGATIVE_WEIGHT if key == "weight" else remedy)


def _base_weights(options: Design, frame: pl.DataFrame, stratum: Ints, rate: Floats) -> Floats:
    """Without a column of weights, an fpc gives them: 1 over the stratum's sampling fraction."""
    if options.weight:
        return frame[options.weight].cast(pl.Float64).fill_null(0).to_numpy()
    if not options.fpc:
        return np.ones(frame.height)
    if len(unsampled := np.flatnonzero(rate == 0)):
        strata = name_strata(frame.select(options.strata), stratum, unsampled)
        cause = f"the weights come from {options.fpc}, and its sampling rate is 0 in {strata}"
        raise DataError.at("design.fpc", cause, "Correct the rate, or give `design.weight`.")
    return np.asarray(1 / rate[stratum])


def require_no_negative_weight(weights: Floats, place: str, what: str) -> None:
    """For a method that takes weights as chances or frequencies."""
    if count := int((weights < 0).sum()):
        raise DataError.at(
            place,
            f"{what} cannot take a negative weight, and {counted(count, 'unit has', 'units have')} one",
            "Give `design.weight` the weights from before the calibration. To calibrate them without "
            "negative weights, use `rake`, or `linear` with `bounds: [0, null]`.",
        )


def _outcomes(options: Design, frame: pl.DataFrame, ids: pl.Series, warn: Warn) -> tuple[Mask, Mask, Mask]:
    """The respondents, the ineligible units, and the units of unknown eligibility."""
    if options.status:
        return read_outcomes(options.status, frame[options.status.column])
    nobody = np.zeros(frame.height, bool)
    if options.respondent is None:
        return ~nobody, nobody, nobody
    responded = holds(parse(options.respondent), frame, "design.respondent")
    if responded.has_nulls():
        units = name_units(ids, responded.is_null().to_numpy())
        warn(f"A blank leaves `design.respondent` undecided for {units}. They count as nonrespondents.")
    return responded.fill_null(False).to_numpy(), nobody, nobody


def name_strata(strata: pl.DataFrame, stratum: Ints, which: Ints) -> str:
    unit = cross(stratum)[1]
    return listed([f"[{describe_cell(strata, int(unit[h]))}]" for h in which[:5]], total=len(which))


def _rates(column: pl.Series, stratum: Ints, sampled: Ints, strata: pl.DataFrame) -> Floats:
    """Sampling fractions, from a column of population counts, or of rates if none is above 1."""
    values = column.cast(pl.Float64).to_numpy()
    given = values[cross(stratum)[1]]
    if len(varying := np.unique(stratum[~np.isclose(values, given[stratum], rtol=1e-9, atol=0)])):
        cause = f"{column.name} varies within {name_strata(strata, stratum, varying)}"
        raise DataError.at("design.fpc", cause, "Give a stratum one value: its count of PSUs, or its rate.")
    if given.max() <= 1:
        return given
    if len(short := np.flatnonzero(given < sampled)):
        cause = f"{column.name} is below the number of sampled PSUs in {name_strata(strata, stratum, short)}"
        raise DataError.at("design.fpc", cause, "Give population counts in every stratum, or rates in all.")
    return np.asarray(sampled / given)


def _without_lonely_psus(
    design: SampleDesign, sampled: Ints, rate: Floats, options: Design, strata: pl.DataFrame, warn: Warn
) -> SampleDesign:
    """Apply `lonely_psu`. Under `center` the strata stay as they are, for the replicates to handle."""
    lonely = np.flatnonzero((sampled == 1) & (rate < 1))
    if not len(lonely):
        return design
    cause = f"there is only one PSU in {name_strata(strata, design.stratum, lonely)}"
    if options.lonely_psu is None:
        remedy = "A variance needs two. Set `design.lonely_psu` to collapse, certainty or center."
        raise DataError.at("design.strata" if options.strata else "design", cause, remedy)
    warn(f"`design.lonely_psu: {options.lonely_psu}` was applied, because {cause}.")
    if options.lonely_psu == "certainty":
        return replace(design, rate=np.where(np.isin(design.stratum, lonely), 1.0, design.rate))
    if sampled[rate < 1].sum() < 2:
        remedy = "Use `certainty` if this PSU was taken for sure. Otherwise no variance can be estimated."
        raise DataError.at(
            "design.lonely_psu", "the sample has only one PSU that was drawn at random", remedy
        )
    return _collapsed(design, sampled, rate) if options.lonely_psu == "collapse" else design


def _collapsed(design: SampleDesign, sampled: Ints, rate: Floats) -> SampleDesign:
    """Join each lonely stratum to the next in order, and the last to the one before it."""
    target = np.arange(len(sampled))
    waiting, previous = None, 0
    for stratum in np.flatnonzero(rate < 1).tolist():
        if waiting is not None:
            target[stratum] = previous = waiting
            waiting = None
        elif sampled[stratum] == 1:
            waiting = stratum
        else:
            previous = stratum
    if waiting is not None:
        target[waiting] = previous
    joined, kept = compact(target)
    pooled = sum_by(joined, len(kept), sampled * rate) / sum_by(joined, len(kept), sampled.astype(float))
    return replace(design, stratum=joined[design.stratum], rate=pooled[joined[design.stratum]])
