"""What an estimate would leave out or blur: warnings, and refusals."""

import numpy as np
import polars as pl

from surveyfill.errors import DataError, Warn, counted, prefixed
from surveyfill.estimation.biases import biases
from surveyfill.estimation.completed import Completed
from surveyfill.estimation.imputed_means import check_means
from surveyfill.estimation.terms import Terms
from surveyfill.grouping import Mask
from surveyfill.schemas.estimates import Estimate
from surveyfill.schemas.expressions import holds, parse
from surveyfill.variables import applies, scope_of


def caution(options: Estimate, place: str, data: Completed, has_units: bool, warn: Warn) -> None:
    warn = prefixed(options.name, warn)
    if not has_units:
        warn("no respondent is in the domain. Check `where` and `applies_when` against the data's values.")
    names, count = _left_out(options, place, data)
    if count:
        warn(
            f"{counted(count, 'respondent is', 'respondents are')} left out for a blank in "
            f"{' or '.join(names)} that no step imputes."
        )
    check_means(options, place, data, warn)
    for text in dict.fromkeys(biases(options, place, data)):
        warn(text)


def _left_out(options: Estimate, place: str, data: Completed) -> tuple[list[str], int]:
    """Respondents kept out of the domain by a blank, and not by a question that does not apply."""
    frame, variables = data.resolved, data.variables
    candidate = data.full_sample.weights.base != 0
    undecided = np.zeros(frame.height, bool)
    if options.where:
        chosen = holds(parse(options.where), frame, f"{place}.where")
        candidate, undecided = candidate & chosen.fill_null(True).to_numpy(), chosen.is_null().to_numpy()
    blanks: dict[str, Mask] = {}
    for key, name in options.mentions():
        blank = frame[name].is_null().to_numpy() & (undecided if key == "where" else True)
        for source in variables.origins(name):
            candidate = candidate & ~(blank & ~applies(frame, source, if_undecided=True))
        blanks[name] = blank | blanks.get(name, False)
    names = [name for name, blank in blanks.items() if (blank & candidate).any()]
    return names, int((candidate & np.any([blanks[name] for name in names], axis=0)).sum())


def require_reported_follow_ups(data: Completed) -> None:
    """Fractional gates are filled independently, so two can combine to deny a follow-up that was answered."""
    for name in data.variables.scoped:
        denied = Terms(data, "").factor(~pl.col(scope_of(name)))
        steps = data.moving([denied])
        gates = [step for step in steps if step.options.fractional]
        if gates and len(steps) > 1:
            answered = data.frame[name].is_not_null().to_numpy() & ~data.filled({name})
            if data.by_unit(denied, data.respondents[answered[data.respondents]]).any():
                gate = gates[0].options.variables[0]
                raise DataError.at(
                    f"columns.{name}.applies_when",
                    f"some imputed answers to its gate questions would set a reported {name} aside",
                    f"Impute {gate} with `hot_deck`, so that the later gate can be made to fit it.",
                )
