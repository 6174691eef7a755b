"""Who needs a value in a step, and who may give one."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from surveyfill.imputation.pools import Match
from surveyfill.numerics.grouping import Ints, Mask, cross, row_codes
from surveyfill.variables.derived import Variables, applies, scope_of


def has_all(frame: pl.DataFrame, names: Sequence[str]) -> Mask:
    """The units that have a value of every one of these variables."""
    known = np.ones(frame.height, bool)
    for name in (name for name in names if frame[name].has_nulls()):
        known &= frame[name].is_not_null().to_numpy()
    return known


def needs(frame: pl.DataFrame, imputed_filter: Mapping[str, Mask]) -> dict[str, Mask]:
    """For each of a step's variables, the units that are to be given a value.

    A unit whose filter question was imputed gets a value whichever answer it was given. The value shows only
    where the follow-up applies. But other donors' answers to the filter question enter the estimates and
    their replicates, and those need it.
    """
    return {
        name: frame[name].is_null().to_numpy() & (applies(frame, name, if_undecided=False) | opened)
        for name, opened in imputed_filter.items()
    }


def matches(
    wanted: Mapping[str, Mask], frame: pl.DataFrame, variables: Variables, may_donate: Mask
) -> list[Match]:
    """Recipients, grouped by the donors that they can take.

    A donor has all the step's variables that apply to it, and at least those that the recipient needs.
    """
    names = list(wanted)
    follow_up = [name for name in names if variables.sources([scope_of(name)]).intersection(names)]
    complete = may_donate & has_all(frame, [name for name in names if name not in follow_up])
    for name in follow_up:
        complete &= has_all(frame, [name]) | ~applies(frame, name, if_undecided=True)
    recipients = np.flatnonzero(np.any(list(wanted.values()), axis=0))
    group, example = cross(
        np.zeros_like(recipients), *(wanted[name][recipients].astype(np.intp) for name in follow_up)
    )
    answered = pl.DataFrame([frame[name].is_not_null() for name in variables.follow_ups(names)])
    found = []
    for number, unit in enumerate(recipients[example]):
        donors = np.flatnonzero(complete & has_all(frame, [name for name in follow_up if wanted[name][unit]]))
        match = Match(recipients[group == number], donors)
        if answered.width and len(donors):
            found += _by_allowed_values(names, frame, variables.following(names), answered, match)
        else:
            found.append(match)
    return found


def _by_allowed_values(
    names: Sequence[str], frame: pl.DataFrame, variables: Variables, answered: pl.DataFrame, everyone: Match
) -> list[Match]:
    """A reported follow-up restricts a blank filter question to the values under which it applies."""
    scopes = [scope_of(name) for name in answered.columns]
    own = frame.select(sorted(variables.stored(scopes)))
    filters = [name for name in names if name in own]
    value, value_donor = cross(*row_codes(own.select(filters)[everyone.donors]))
    offers = own.select(filters)[everyone.donors[value_donor]]

    asked = answered[everyone.recipients].to_numpy()
    codes = [code * asked.any(axis=1) for code in row_codes(own[everyone.recipients])]
    profile, example = cross(*codes, *asked.T.astype(np.intp))
    kinds: dict[bytes, int] = {}
    kind_of_profile: Ints = np.empty(len(example), np.intp)
    for index, position in enumerate(example):
        trial = own[np.full(offers.height, everyone.recipients[position])]
        trial = variables.resolve(trial.with_columns(trial[g].fill_null(offers[g]) for g in filters), scopes)
        allowed = trial.select(scopes).fill_null(True).to_numpy()[:, asked[position]].all(axis=1)
        kind_of_profile[index] = kinds.setdefault(allowed.tobytes(), len(kinds))
    return [
        Match(
            everyone.recipients[kind_of_profile[profile] == kind],
            everyone.donors[np.frombuffer(packed, bool)[value]],
        )
        for packed, kind in kinds.items()
    ]
