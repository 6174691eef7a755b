"""One unit's story, in sentences for an auditor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import polars as pl

from surveyfill.audit.run import stored_table
from surveyfill.errors import SpecError, counted, ignore, listed, suggest, with_and
from surveyfill.files.margins import read_margins
from surveyfill.files.reading import Source
from surveyfill.grouping import Floats, Ints
from surveyfill.levels import describe_cell, label, labels, match_levels
from surveyfill.schemas.flags import Reason
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.variables import Cut
from surveyfill.store.records import Manifest
from surveyfill.store.store import Store
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.summary import flagged
from surveyfill.variables import applies


@dataclass(frozen=True)
class Explanation:
    run_id: str
    unit: str
    response: str
    variables: dict[str, str]
    weight: str


def explain(store: Store, run: Manifest, unit_id: str, variable: str | None) -> Explanation:
    """Without a variable: each one that is declared, edited or imputed."""
    spec = Spec.model_validate(run.spec)

    @cache
    def table(name: str) -> pl.DataFrame:
        if name in spec.margin_files:
            return read_margins(Source(store.path(store.verified(run.artifacts[name])), name, name))
        return stored_table(store, run, name)

    inputs = Inputs(spec, table, Source(store.path(run.artifacts["data"]), "the data", "data.path"), ignore)
    story = _Story(inputs, _find(inputs.ids, unit_id))
    known = [*inputs.sample.columns, *spec.derive]
    if variable is not None and variable not in known:
        raise SpecError.at(variable, "the run has no such variable", suggest(variable, known))
    names = [variable] if variable else list(flagged(inputs))
    values = {name: " ".join(story.value(name)) for name in names}
    return Explanation(run.run_id, story.name(story.unit), story.response(), values, story.weight())


def _find(ids: pl.Series, wanted: str) -> int:
    spelled = labels(ids)
    rows = (spelled == label(wanted)).arg_true()
    if rows.is_empty() and (match := match_levels(spelled, [label(wanted)])):
        rows = (spelled == next(iter(match))).arg_true()
    if rows.is_empty():
        remedy = f"They run from {spelled[0]} to {spelled[-1]}."
        raise SpecError.at(wanted, f"no unit has this {ids.name}", remedy)
    return int(rows[0])


def _shown(value: Any) -> str:
    return f"“{value}”" if isinstance(value, str) else label(value)


@dataclass(frozen=True)
class _Story:
    inputs: Inputs
    unit: int

    def name(self, unit: int) -> str:
        return f"{self.inputs.ids.name} {label(self.inputs.ids[unit])}"

    @property
    def responded(self) -> bool:
        return bool(self.inputs.design.responded[self.unit])

    @cached_property
    def completed(self) -> pl.DataFrame:
        return self.inputs.steps.single_values(self.inputs.reported, self.inputs.fills)

    def response(self) -> str:
        design = self.inputs.spec.design
        keys = list(dict.fromkeys([*design.strata, *([design.psu] if design.psu else [])]))
        where = (
            f" was sampled in {describe_cell(self.inputs.reported.select(keys), self.unit)}, and"
            if keys
            else ""
        )
        verdict = (
            "is a respondent"
            if self.responded
            else f"is a nonrespondent, as it does not meet `{design.respondent}`"
        )
        return f"The unit with {self.name(self.unit)}{where} {verdict}."

    def weight(self) -> str:
        spec, weight = self.inputs.spec, self.inputs.design.weight[self.unit]
        sentences = [f"Its base weight was {weight:,.8g}."]
        if not self.responded:
            return f"{sentences[0]} As a nonrespondent it has no final weight."
        factors = self.inputs.table("weight_factors").filter(unit=self.unit)["factor"]
        for index, (step, factor) in enumerate(zip(spec.weighting, factors, strict=True)):
            margins = self.inputs.margins.get(f"weighting.{index}.margins")
            if margins is None:
                names = [name for _, name in step.mentions()]
                what = "The adjustment for nonresponse" + (
                    f", in classes of {with_and(names)}," if names else ""
                )
            else:
                what = "Raking to the margins of " + with_and(list(dict.fromkeys(margins["variable"])))
            sentences.append(f"{what} multiplied it by {factor:.6g}.")
            weight *= factor
        return " ".join([*sentences, f"Its final weight is {weight:,.8g}."])

    def value(self, name: str) -> Iterator[str]:
        spec = self.inputs.spec
        if name in spec.derive:
            yield from self._derived(name)
            return
        reported = self.inputs.reported[name][self.unit]
        removals = pl.concat(
            self.inputs.table(table).filter(unit=self.unit, variable=name) for table in ("decoded", "changes")
        )
        if reported is not None:
            yield f"{name} was reported as {_shown(reported)}, and was not changed."
            return
        if removals.is_empty():
            yield f"{name} was not reported."
        else:
            reasons = "; and ".join(
                self._reason(name, *row) for row in removals.select("reason", "rule").iter_rows()
            )
            found = label(removals["reported"][0])
            yield f"{name} was {found} in the file, and was set aside because {reasons}."
        step = next((index for index, step in enumerate(spec.impute) if name in step.variables), None)
        if not applies(self.completed, name, if_undecided=True)[self.unit]:
            yield f"It stays blank, because it applies only where `{spec.columns[name].applies_when}`."
        elif step is not None and self.unit in self.inputs.fills[step].pools.recipient:
            yield from self._imputed(name, step)
        elif not self.responded:
            yield "Nothing is imputed for a nonrespondent."
        elif step is None:
            yield "No step imputes it, so it stays blank."
        else:
            yield f"It stays blank, because a blank leaves `{spec.columns[name].applies_when}` undecided."

    def _derived(self, name: str) -> Iterator[str]:
        rule, value = self.inputs.spec.derive[name], self.completed[name][self.unit]
        how = (
            f"by cutting {rule.cut} at {with_and([label(edge) for edge in rule.breaks])}"
            if isinstance(rule, Cut)
            else f"as `{rule}`"
        )
        fills, steps = self.inputs.fills, self.inputs.steps
        spread = any(
            steps.options[i].fractional and self.unit in fills[i].pools.recipient
            for i in steps.filling([name])
        )
        outcome = (
            "is worked out on each imputed value"
            if spread
            else f"is {'blank' if value is None else _shown(value)}"
        )
        yield f"{name} is derived {how}, and {outcome}."
        for source in sorted(self.inputs.variables.origins(name)):
            yield from self.value(source)

    def _reason(self, name: str, reason: str, rule: str | None) -> str:
        if reason == Reason.EDIT:
            edit = next(edit for edit in self.inputs.spec.edits if edit.name == rule)
            condition = f"if {edit.condition}, then " if edit.condition else ""
            return f"the record failed the edit “{rule}” (`{condition}{edit.rule}`)"
        if reason == Reason.NOT_APPLICABLE:
            return "the question does not apply to this unit"
        return (
            "that is a missing code"
            if reason == Reason.MISSING_CODE
            else f"that is not a valid value of {name}"
        )

    def _imputed(self, name: str, index: int) -> Iterator[str]:
        step, fills = self.inputs.spec.impute[index], self.inputs.fills[index]
        pools, draws, column = fills.pools, fills.draws, self.inputs.reported[name]
        seat = int(np.searchsorted(pools.recipient, self.unit))
        donors = pools.donor[pools.donor_pool == pools.recipient_pool[seat]]
        on_base = index in self.inputs.steps.on_base_weights(self.inputs.weighting_variables)
        weights = f"in proportion to their {'base' if on_base else 'final'} weights"
        seen = self.inputs.steps.seen_by(index, self.inputs.reported, self.inputs.fills)
        cell = describe_cell(self.inputs.variables.cells(seen, step.cells), self.unit)
        if (number := int(pools.recipient_collapse[seat])) >= 0:
            collapse = self.inputs.table("collapses").filter(step=index).row(number, named=True)
            yield f"Its own cell ({cell}) had {collapse['reason']}, so a wider one was used."
            cell = collapse["into"]
        pool = f"the {counted(len(donors), 'donor')} in {f'the cell {cell}' if '=' in cell else cell}"
        drawn = np.flatnonzero(draws.unit == self.unit)
        if not step.fractional:
            donor = int(draws.donor[drawn[0]])
            yield (
                f"It was imputed as {_shown(column[donor])}, the value of the unit with "
                f"{self.name(donor)}, which a hot deck drew at random from {pool}, {weights}."
            )
        elif len(drawn):
            given = [
                f"{_shown(column[int(donor)])} from {self.name(int(donor))} (fraction {fraction:.4f})"
                for donor, fraction in zip(draws.donor[drawn], draws.fraction[drawn], strict=True)
            ]
            yield (
                f"It was imputed fractionally, with {len(drawn)} values drawn systematically from "
                f"{pool}, {weights}: {with_and(given)}. The fractions were adjusted so that the cell's "
                "imputed values have its donors' mean."
            )
        else:
            yield f"It was imputed fractionally from all of {pool}, {weights}."
            yield self._spread(name, donors, on_base)
        if (
            name in self.inputs.variables.scoped
            and not applies(self.completed, name, if_undecided=False)[self.unit]
        ):
            condition = self.inputs.spec.columns[name].applies_when
            yield f"That counts only for the imputed answers under which `{condition}`."

    def _spread(self, name: str, donors: Ints, on_base: bool) -> str:
        weights: Floats = self.inputs.design.weight.copy()
        if not on_base:
            factors = self.inputs.table("weight_factors")
            np.multiply.at(weights, factors["unit"].to_numpy(), factors["factor"].to_numpy())
        values, shares = self.inputs.reported[name].gather(donors), weights[donors] / weights[donors].sum()
        if values.dtype.is_numeric() and name not in self.inputs.variables.categories:
            low, high, mean = _shown(values.min()), _shown(values.max()), shares @ values.to_numpy()
            return f"Their values run from {low} to {high}, and have the weighted mean {mean:,.6g}."
        table = (
            pl.DataFrame({"value": values, "share": shares})
            .group_by("value")
            .sum()
            .sort("share", "value", descending=True)
        )
        fractions = [f"{share:.4f} for {_shown(value)}" for value, share in table.iter_rows()]
        return f"The fractions are {listed(fractions, most=10)}."
