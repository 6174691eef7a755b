"""Who needs a value in a step, and who may give one."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from surveyfill.grouping import Ints, Mask, cross, row_codes
from surveyfill.imputation.pools import Match
from surveyfill.variables import Variables, applies, scope_of


def follow_ups(variables: Variables, gates: Sequence[str]) -> list[str]:
    """The variables whose `applies_when` depends on any of these."""
    return [name for name in variables.scoped if variables.sources([scope_of(name)]).intersection(gates)]


def has_all(frame: pl.DataFrame, names: Sequence[str]) -> Mask:
    """The units that have a value of every one of these variables."""
    return np.asarray(np.all([frame[name].is_not_null().to_numpy() for name in names], axis=0))


def matches(
    names: Sequence[str],
    frame: pl.DataFrame,
    variables: Variables,
    responded: Mask,
    weighted: Mask,
    open_gate: Mask,
) -> list[Match]:
    """Recipients, grouped by the donors that they can take.

    A unit whose gate question was imputed (`open_gate`) gets a value whatever the gate came out as. The
    value shows only where the question applies, but other donors' answers to the gate enter the
    estimates and their replicates, and need it.
    """
    complete = has_all(frame, names)
    in_scope = applies(frame, names[0], if_undecided=False) | open_gate
    donors = np.flatnonzero(responded & weighted & complete)
    recipients = np.flatnonzero(responded & in_scope & ~complete)
    if not len(recipients):
        return []
    answered = frame.select(pl.col(name).is_not_null() for name in follow_ups(variables, names))
    if not answered.width or not len(donors):
        return [Match(recipients, donors)]
    return _by_allowed_values(names, frame, variables.following(names), answered, Match(recipients, donors))


def _by_allowed_values(
    names: Sequence[str], frame: pl.DataFrame, variables: Variables, answered: pl.DataFrame, everyone: Match
) -> list[Match]:
    """A reported follow-up restricts its blank gate to the values under which it applies."""
    scopes = [scope_of(name) for name in answered.columns]
    own = frame.select(sorted(variables.stored(scopes)))
    gates = [name for name in names if name in own]
    value, value_donor = cross(*row_codes(own.select(gates)[everyone.donors]))
    offers = own.select(gates)[everyone.donors[value_donor]]

    asked = answered[everyone.recipients].to_numpy()
    codes = [code * asked.any(axis=1) for code in row_codes(own[everyone.recipients])]
    profile, example = cross(*codes, *asked.T.astype(np.intp))
    kinds: dict[bytes, int] = {}
    kind_of_profile: Ints = np.empty(len(example), np.intp)
    for index, position in enumerate(example):
        trial = own[np.full(offers.height, everyone.recipients[position])]
        trial = variables.resolve(trial.with_columns(trial[g].fill_null(offers[g]) for g in gates), scopes)
        allowed = trial.select(scopes).fill_null(True).to_numpy()[:, asked[position]].all(axis=1)
        kind_of_profile[index] = kinds.setdefault(allowed.tobytes(), len(kinds))
    return [
        Match(
            everyone.recipients[kind_of_profile[profile] == kind],
            everyone.donors[np.frombuffer(packed, bool)[value]],
        )
        for packed, kind in kinds.items()
    ]
