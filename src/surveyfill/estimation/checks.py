"""What an estimate would leave out or blur: warnings, and refusals."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce

import numpy as np
import polars as pl

from surveyfill.errors import DataError, Warn, counted, ignore, listed, prefixed, with_and
from surveyfill.estimation.imputed_means import check_means
from surveyfill.estimation.partials import Partial
from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.terms import Terms
from surveyfill.numerics.grouping import Mask, cross
from surveyfill.replication.design import SampleDesign
from surveyfill.schemas.sections.estimates import Estimate, Poverty
from surveyfill.schemas.sections.section import Mention
from surveyfill.schemas.sql.expressions import holds, parse
from surveyfill.variables.derived import Variables, applies, scope_of
from surveyfill.variables.households import households


def check_estimate(options: Estimate, place: str, data: Completed, warn: Warn, measures_bias: bool) -> None:
    warn = prefixed(options.name, warn)
    blank = tuple((key, name) for key, name in options.mentions() if data.resolved[name].has_nulls())
    left_out = partial(_left_out, blank, options.where, place, data)
    names, count = data.once(("left out", blank, options.where), left_out) if blank else ([], 0)
    if count:
        warn(
            f"{counted(count, 'respondent is', 'respondents are')} left out for a blank in "
            f"{' or '.join(names)} that no step imputes."
        )
    if isinstance(options, Poverty) and options.where:
        _warn_of_gaps_in_line(options, place, data, warn)
    # The bias check measures what these could only warn of.
    guess = ignore if measures_bias else warn
    check_means(options, place, data, guess)
    measured = data.variables.sources(name for _, name in options.measures())
    for step in (step for step in data.filling(measured) if not step.options.uses_respondents):
        guess(
            f"`{step.options.method}` takes {with_and(sorted(measured & step.gave))} from another file. Any "
            "change since then is a bias that the standard error leaves out. The bias check would measure it."
        )


def _warn_of_gaps_in_line(options: Poverty, place: str, data: Completed, warn: Warn) -> None:
    """The line rests on the units outside `where` too."""
    everyone, inside = (
        _left_out(list(options.measures()), where, place, data)[1] for where in (None, options.where)
    )
    if everyone > inside:
        warn(
            f"the poverty line leaves out {counted(everyone, 'respondent')} of the whole sample, for a blank "
            f"in {options.variable} that no step imputes."
        )


def _left_out(
    mentions: Sequence[Mention], where: str | None, place: str, data: Completed
) -> tuple[list[str], int]:
    """Respondents kept out of the domain by a blank, and not by a question that does not apply."""
    frame, variables = data.resolved, data.variables
    candidate = data.full_sample.weights.base != 0
    undecided = np.zeros(frame.height, bool)
    if where:
        chosen = holds(parse(where), frame, f"{place}.where")
        candidate, undecided = candidate & chosen.fill_null(True).to_numpy(), chosen.is_null().to_numpy()
    blanks: dict[str, Mask] = {}
    for key, name in mentions:
        blank = frame[name].is_null().to_numpy()
        blank = blank & undecided if key == "where" else blank
        for source in (each for each in variables.own_origins(name) if scope_of(each) in frame):
            candidate = candidate & ~(blank & ~applies(frame, source, if_undecided=True))
        blanks[name] = blank | blanks[name] if name in blanks else blank
    names = [name for name, blank in blanks.items() if (blank & candidate).any()]
    return names, int(np.count_nonzero(candidate & reduce(np.logical_or, blanks.values())))


def warn_of_split_households(
    variables: Variables, names: Iterable[str], frame: pl.DataFrame, design: SampleDesign, warn: Warn
) -> None:
    """Members that share a sum are not independent, so the variance needs them in one PSU."""
    for name in sorted(variables.sums.keys() & variables.sources(names)) if variables.sums else ():
        over, units = variables.sums[name], np.flatnonzero(design.responded & (design.weight != 0))
        household = households(frame, over.within)[units]
        psus = np.bincount(household[cross(household, design.psu[units])[1]])
        if count := int((psus > 1).sum()):
            warn(
                f"{over.place}: {counted(count, 'group has', 'groups have')} members in more than one PSU. "
                "The variance takes those members as independent, so standard errors may be low. "
                "If the groups were sampled whole, name them in `design.psu`."
            )


def warn_of_absent(options: Estimate, partials: Sequence[Partial], warn: Warn) -> None:
    """Of the rows that no imputation has, or only some. `partials` has one for each imputation."""
    warn = prefixed(options.name, warn)
    if not options.sources() and not any(each.numbers("n").any() for each in partials):
        warn("no respondent is in the domain. Check `where` and `applies_when` against the data's values.")
    known = np.isfinite([each.numbers("estimate") for each in partials])
    if len(partly := np.flatnonzero(known.any(axis=0) & ~known.all(axis=0))):
        names = list(dict.fromkeys(_row_names(partials[0].labels[partly])))
        warn(
            f"there is no pooled value for {listed(names)}, which only some of the imputations can compute. "
            "Join a rare level to another with `derive`."
        )


def warn_of_left_out(estimates: pl.DataFrame, replicates: int, warn: Warn) -> None:
    if "replicates_left_out" not in estimates:
        return
    rows = estimates.filter(pl.col("replicates_left_out") > 0)
    names = rows["name"].unique(maintain_order=True).to_list()
    most = rows.select(pl.col("replicates_left_out").max()).item()
    warn(
        f"{'Up to ' * (rows.height > 1)}{most:,} of the {replicates:,} replicates could not compute "
        f"{counted(rows.height, 'row')} of {listed(names)}, as when a replicate has none of a small domain. "
        "Those replicates were left out, so the standard errors may be low. The column "
        "`replicates_left_out` counts them for each row. Larger domains avoid this, and so does `fay`."
    )


def _row_names(labels: pl.DataFrame) -> Iterator[str]:
    for row in labels.iter_rows(named=True):
        domain = [f"{key[3:]} = {value}" for key, value in row.items() if key.startswith("by_")]
        words = ", ".join(filter(None, [*domain, row["level"]]))
        yield f"[{words}]" if words else "it"


def require_reported_follow_ups(data: Completed) -> None:
    """Fractional filter questions are imputed apart, so two can deny a follow-up that was answered."""
    for name in data.variables.scoped:
        denied = Terms(data, "").factor(~pl.col(scope_of(name)))
        steps = data.moving([denied])
        filters = [step for step in steps if step.options.fractional]
        if filters and len(steps) > 1:
            answered = data.frame[name].is_not_null().to_numpy() & ~data.filled({name})
            if data.by_unit(denied, data.respondents[answered[data.respondents]]).any():
                question = filters[0].options.variables[0]
                raise DataError.at(
                    f"columns.{name}.applies_when",
                    f"under some imputed answers to its filter questions, a reported {name} would not apply",
                    f"Impute {question} with `hot_deck`, so that the later one can be made to fit it.",
                )
