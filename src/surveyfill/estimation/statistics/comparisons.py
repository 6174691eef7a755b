"""Differences, ratios and tests of the rows of earlier estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfill.errors import SpecError, counted, listed, suggest, with_and
from surveyfill.estimation.contrast_terms import with_terms, without_terms
from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.estimation.inference.intervals import IntervalKind
from surveyfill.estimation.statistic import MOST_TESTED, Statistic, over_first
from surveyfill.estimation.statistic_kind import StatisticKind
from surveyfill.estimation.statistics import basic
from surveyfill.estimation.statistics.signs import can_be_negative
from surveyfill.estimation.totals.terms import ONE, Quantity, Terms
from surveyfill.fitting.glm import INTERCEPT
from surveyfill.numerics.grouping import Ints
from surveyfill.schemas.sections.estimates import Comparison, Difference, Ratio, Test
from surveyfill.schemas.sections.interactions import TIMES
from surveyfill.variables.levels import labels as spelled_out
from surveyfill.variables.levels import match_levels

_ROW, _OTHER = "\0row", "\0other"


class Together(Test):
    """All rows of several estimates as one set, for the sake of their covariance. No spec can ask for it."""


@dataclass(frozen=True)
class _Sides:
    """For each label, the two rows of `source` that are compared."""

    source: Estimator
    labels: pl.DataFrame
    first: Ints
    second: Ints

    def differences(self) -> Estimator:
        return self.source.subtracted(self.labels, self.first, self.second)

    def finished(self, compared: Estimator) -> Estimator:
        return replace(with_terms(compared), sides=np.stack([self.first, self.second]))


def difference(options: Difference, request: Request) -> Estimator:
    sides = _sides(options, request, "-")
    return sides.finished(sides.differences())


def ratio(options: Ratio, request: Request) -> Estimator:
    if not options.of:
        return basic.RATIO.build(options, request)
    sides = _sides(options, request, "/")
    ratios = sides.source.divided(sides.labels, sides.first, sides.second)
    is_signed = any(can_be_negative(*source) for source in request.sources)
    interval = IntervalKind.RATIO if is_signed else IntervalKind.LOG_RATIO
    return sides.finished(replace(ratios, interval=interval))


def _sides(options: Comparison, request: Request, sign: str) -> _Sides:
    first, *second = (without_terms(estimator) for _, estimator in request.sources)
    return _of_two(first, second[0], request.place) if second else _between(options, first, request, sign)


def test(options: Test, request: Request) -> Estimator:
    """Rows that are tested together: the shares of a table, or else values that would all be 0."""
    if isinstance(options, Together):
        return _together([estimator for _, estimator in request.sources])
    if options.variables:
        statistic, columns = cell_shares(options.variables, request.terms)
        table = Estimator.of(request.part(statistic))
        labels = table.labels.with_columns(table_columns=columns)
        return _in_sets(replace(table, labels=labels), request.place)
    source, estimator = request.sources[0]
    estimator, is_ratio = without_terms(estimator), isinstance(source, Ratio) and bool(source.of)
    if not options.between and not source.is_effect and not is_ratio:
        cause = f"`{source.name}` is a {source.statistic}, which is not tested against 0"
        raise SpecError.at(request.place, cause, "Add `between`, with one of its `by` variables.")
    if is_ratio:
        ratios, is_positive = estimator.as_formula(), estimator.interval == IntervalKind.LOG_RATIO
        estimator = replace(estimator, formula=ratios.logarithms() if is_positive else ratios.less_one())
    estimator, hypothesis = _chosen_rows(options, estimator, request), " = 1" if is_ratio else " = 0"
    if is_ratio and not options.between and not options.terms:
        estimator = _without_a_redundant_share(estimator)
    if options.between:
        estimator = _between(options, estimator, request, "-", any_base=True).differences()
        estimator = replace(estimator, labels=estimator.labels.drop(f"by_{options.between}"))
        hypothesis = f" equal by {options.between}"
    level = pl.lit((", ".join(options.terms) or source.name) + hypothesis)
    estimator = replace(estimator, labels=estimator.labels.with_columns(level=level))
    return with_terms(_in_sets(estimator, request.place))


def _without_a_redundant_share(ratios: Estimator) -> Estimator:
    """Shares add to 1, so if all ratios but the first are 1, so is that. Their covariance hides it."""
    shares = [part.statistic for part in ratios.parts]
    if not all(each.interval == IntervalKind.KORN_GRAUBARD and len(each.levels or ()) > 1 for each in shares):
        return ratios
    kept = np.flatnonzero(ratios.labels["level"] != (shares[0].levels or [])[0])
    return ratios.chosen(ratios.labels[kept], kept)


def _together(sources: Sequence[Estimator]) -> Estimator:
    rows = sum(each.labels.height for each in sources)
    labels = pl.DataFrame({"level": [""] * rows, "tested": 0}, {"level": pl.String, "tested": pl.Int64})
    return Estimator.stacked(labels, sources)


def _of_two(first: Estimator, second: Estimator, place: str) -> _Sides:
    """Rows are matched on the domains and levels that both have, so a domain can be set against the whole."""
    left, right = (_named(each.labels) for each in (first, second))
    common = [name for name in left.columns if name in right.columns]
    if len(common) < min(left.width, right.width):
        cause = "the two estimates differ in their `by` variables, so their rows do not pair"
        raise SpecError.at(f"{place}.of", cause, "Give both the same `by`, or one of them none.")
    left, right = left.with_row_index(_ROW), right.with_row_index(_OTHER)
    pairs = left.join(
        right, on=common or None, how="inner" if common else "cross", maintain_order="left_right"
    )
    if pairs.is_empty() and left.height and right.height:
        cause = "the two estimates have no domain and level in common"
        raise SpecError.at(f"{place}.of", cause, "Compare estimates of the same levels and domains.")
    labels = pairs.select(pl.selectors.starts_with("by_"), level=pairs.get_column("level", default=None))
    labels = labels if labels.height == pairs.height else pl.DataFrame({"level": [None] * pairs.height})
    both = Estimator.stacked(pl.concat([first.labels, second.labels], how="diagonal"), [first, second])
    return _Sides(
        both, labels.cast(pl.String), pairs[_ROW].to_numpy(), pairs[_OTHER].to_numpy() + left.height
    )


def _named(labels: pl.DataFrame) -> pl.DataFrame:
    """Without `level`, if the statistic has none."""
    return labels if labels["level"].is_not_null().any() else labels.drop("level")


def _between(
    options: Comparison, source: Estimator, request: Request, sign: str, any_base: bool = False
) -> _Sides:
    """Each level and a base: the last of `levels`, or the first with members. A test can take any."""
    column, levels = f"by_{options.between}", _levels(options, source, request.place)
    others = [name for name in source.labels.columns if name != column]
    rows = source.labels.with_row_index(_ROW).filter(pl.col(column).is_in(levels))
    is_base = pl.col(_ROW) == pl.col(_ROW).min().over(others) if any_base else pl.col(column) == levels[-1]
    bases, rest = rows.filter(is_base).select(*others, pl.col(_ROW).alias(_OTHER)), rows.filter(~is_base)
    pairs = rest.join(bases, on=others, nulls_equal=True, maintain_order="left")
    if lacking := rest.height - pairs.height:
        request.warn(
            f"{counted(lacking, 'row is', 'rows are')} left out, for want of {levels[-1]} to compare with."
        )
    earlier = request.sources[0][0]
    is_compound = isinstance(earlier, Difference | Ratio) and earlier.between == options.between
    side = "({})" if is_compound and sign == "/" else "{}"
    name = pl.format(f"{side} {sign} {side}", column, pl.lit(levels[-1])).alias(column)
    named = pairs.drop(_ROW, _OTHER).with_columns(name)
    return _Sides(source, named, pairs[_ROW].to_numpy(), pairs[_OTHER].to_numpy())


def _levels(options: Comparison, source: Estimator, place: str) -> list[str]:
    """Those that are compared, with the base last."""
    name, by = options.between or "", [name[3:] for name in source.labels.columns if name.startswith("by_")]
    if name not in by:
        remedy = suggest(name, by) if by else f"Add `by: [{name}]` to it."
        raise SpecError.at(f"{place}.between", f"`{options.of[0]}` is not by {name}", remedy)
    if len(found := source.domains(name)) < 2:
        cause = f"`{options.of[0]}` has fewer than two domains of {name}"
        raise SpecError.at(f"{place}.between", cause, "Check its `where` against the data's values.")
    if options.levels:
        return _chosen(options.levels, found, f"{place}.levels")
    # A base without a value would leave every difference blank.
    occupied = source.occupied
    usable = set(spelled_out(occupied[name])) if occupied is not None and name in occupied else set()
    base = next((level for level in found if level in usable), found[0])
    return [*(level for level in found if level != base), base]


def _chosen(wanted: Sequence[str], found: Sequence[str], place: str) -> list[str]:
    spelled = match_levels(wanted, found)
    for level in wanted:
        if level not in spelled:
            raise SpecError.at(place, f"no domain has the level `{level}`", suggest(level, found))
    return [spelled[level] for level in wanted]


def _chosen_rows(options: Test, source: Estimator, request: Request) -> Estimator:
    """The name of a predictor, or of an interaction, stands for its own terms.

    The intercept is tested against 0 only if it is named.
    """
    level = source.labels["level"].fill_null("")
    known = [each for each in level.unique(maintain_order=True) if each]
    effects = {term: names for part in source.parts for term, names in part.effects.items() if term in known}
    kept = ((level != INTERCEPT) | bool(options.between)).to_numpy() & (not options.terms)
    for term in options.terms:
        matches = [each for each in known if _stands_for(term, each, effects.get(each))]
        if len(level) and not matches:
            choices = list(dict.fromkeys([*map(TIMES.join, effects.values()), *known]))
            remedy = f"Choose from {listed(choices, most=15)}." if known else "Remove `terms`."
            raise SpecError.at(f"{request.place}.terms", f"`{options.of[0]}` has no term `{term}`", remedy)
        kept = kept | level.is_in(matches).to_numpy()
    tested = set(level.filter(kept))
    _warn_of_interactions([names for term, names in effects.items() if term in tested], effects, request)
    return source.chosen(source.labels.filter(kept), np.flatnonzero(kept))


def _stands_for(name: str, level: str, predictors: Sequence[str] | None) -> bool:
    """`predictors` are those of the level, if it is a model's term. Their order does not matter."""
    if predictors is None:
        return level == name or level.startswith(f"{name}: ")
    crossed = sorted(each.strip() for each in name.split(TIMES.strip()))
    return name in (level, TIMES.join(predictors)) or crossed == sorted(predictors)


def _warn_of_interactions(
    tested: Sequence[Sequence[str]], effects: Mapping[str, Sequence[str]], request: Request
) -> None:
    """A term that is part of an interaction is no overall effect."""
    sets = set(map(frozenset, tested))
    left = {
        f"`{TIMES.join(names)}`": None
        for names in effects.values()
        if frozenset(names) not in sets and any(own < set(names) for own in sets)
    }
    if left:
        request.warn(
            f"the test leaves out {with_and(list(left))}, so it is of the effect where the other predictors "
            "there are 0 or at their reference level. To test the whole effect, add "
            f"{'them' if len(left) > 1 else 'that'} to `terms`."
        )


def _in_sets(estimator: Estimator, place: str) -> Estimator:
    """One test for each domain, with its rows together."""
    labels = estimator.labels.with_row_index(_ROW)
    labels = labels.with_columns(tested=pl.col(_ROW).min().over(estimator.labels.columns).cast(pl.Int64))
    labels = labels.sort("tested", maintain_order=True)
    if (most := int(np.bincount(labels["tested"].to_numpy()).max(initial=0))) > MOST_TESTED:
        cause = f"the test is of {most:,} estimates, and one takes {MOST_TESTED}"
        raise SpecError.at(place, cause, "Choose some with `terms` or `levels`, or group the domains.")
    return estimator.chosen(labels.drop(_ROW), labels[_ROW].to_numpy())


def cell_shares(names: list[str], terms: Terms) -> tuple[Statistic, int]:
    """The share of each cell of a two-way table, row by row; and the number of its columns."""
    rows, columns = (terms.indicators(name, basic.levels_of(name, terms, "variables")) for name in names)
    if len(rows) * len(columns) > MOST_TESTED:
        cause = f"the table has {len(rows) * len(columns):,} cells, and a test takes {MOST_TESTED}"
        raise SpecError.at(f"{terms.place}.variables", cause, "Group the values with `derive`.")
    cells: list[Quantity] = [[(row, column)] for row in rows for column in columns]
    present = [terms.present(pl.col(name)) for name in names]
    shares = Statistic(present, [ONE, *cells], over_first, lambda totals, _: np.zeros_like(totals[1:]))
    return replace(shares, levels=[f"{names[0]} by {names[1]}"] * len(cells)), len(columns)


# A comparison of earlier estimates is checked through them. Only the test of a table has variables.
DIFFERENCE = StatisticKind(
    build=difference,
    is_smooth=True,
    needs_each_value=False,
    linear_in=(),
    needs_spread_of=(),
    can_be_screened=True,
)
RATIO = replace(basic.RATIO, build=ratio)
TEST = replace(DIFFERENCE, build=test, needs_spread_of=("variables",))
