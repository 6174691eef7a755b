"""The uses of a household sum that would give a wrong value or a wrong variance."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from surveyfill.errors import Fault
from surveyfill.estimation.linearity import Linearity
from surveyfill.imputation.steps import Steps
from surveyfill.schemas.sections.edits import Edit
from surveyfill.schemas.sections.estimates import Density, Estimate
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tabulation import in_its_table, with_tables
from surveyfill.variables.derived import Variables, scope_of


def household_faults(spec: Spec, variables: Variables) -> list[Fault]:
    if not variables.sums:
        return []
    uses = _Uses(spec, variables)
    faults = [*uses.in_definitions(), *uses.in_edits(), *uses.in_steps()]
    for index, options in enumerate(estimates := with_tables(spec)):
        faults += (in_its_table(each, estimates) for each in uses.in_estimate(options, f"estimates.{index}"))
    return list(dict.fromkeys(faults))


@dataclass(frozen=True)
class _Uses:
    spec: Spec
    variables: Variables

    @cached_property
    def imputed(self) -> set[str]:
        return {name for step in self.spec.impute for name in step.variables}

    @cached_property
    def fractional(self) -> dict[str, str]:
        """The method of each variable that has fractional values."""
        return {name: step.method for step in self.spec.impute if step.fractional for name in step.variables}

    @cached_property
    def shared(self) -> set[str]:
        return {name for step in self.spec.impute if step.same_within for name in step.variables}

    def sums(self, names: Iterable[str]) -> list[str]:
        return sorted(self.variables.sums.keys() & self.variables.sources(names))

    def imputed_in(self, names: Iterable[str]) -> list[str]:
        """The imputed variables in the household sums behind these."""
        return sorted(self.imputed & self.variables.summed(names))

    def of_imputed(self, names: Iterable[str]) -> str | None:
        """Words for the first household sum behind these variables that rests on an imputed one."""
        for name in self.sums(names):
            if imputed := self.imputed_in([name]):
                return f"{name} rests on the imputed {imputed[0]} of other members"
        return None

    def in_definitions(self) -> Iterator[Fault]:
        for name, over in self.variables.sums.items():
            if imputed := sorted(self.imputed & self.variables.sources(over.within)):
                cause = f"{imputed[0]} is imputed, so it cannot say which units belong together"
                yield Fault(f"{over.place}.within", cause, "Name a column that identifies the household.")
            elif rests := self.of_imputed(self.variables.derived_from[name]):
                cause = f"{rests}, and the variance cannot follow it through a second household sum"
                remedy = "Take each sum from the members' own variables, and combine them in an expression."
                yield Fault(f"{over.place}.{over.kind}", cause, remedy)
        for name in self.variables.scoped:
            if not self.sums([name]) or not (rests := self.of_imputed([scope_of(name)])):
                continue
            cause = f"{rests}, so it cannot decide to whom a question applies"
            remedy = "Use the unit's own answers, or a household sum of variables that are not imputed."
            yield Fault(f"columns.{name}.applies_when", cause, remedy)

    def in_edits(self) -> Iterator[Fault]:
        ties = Steps.of(self.spec, self.variables).ties
        for index, edit in enumerate(self.spec.edits):
            if not isinstance(edit, Edit) or edit.action == "warn":
                continue
            place, named = f"edits.{index}.action", [name for _, name in edit.mentions()]
            own = self.variables.stored(named)
            tied = own.union(*(tie for tie in ties if tie & own))
            if edit.action == "fix" and (sums := self.sums(tied)):
                is_named = any(sums[0] in self.variables.own_origins(name) for name in named)
                how = "uses" if is_named else "has a variable whose `applies_when` links it to"
                cause = f"`fix` mends one record at a time, and `{edit.name}` {how} the household's {sums[0]}"
                yield Fault(place, cause, "Set `action` to warn, stop or blank.")
            elif spread := [name for name in self.imputed_in(named) if name in self.fractional]:
                cause = f"{self._gives(spread[0])}, so `{edit.name}` cannot be checked after the imputation"
                yield Fault(place, cause, f"Set `action: warn`, or impute {spread[0]} with `hot_deck`.")

    def in_steps(self) -> Iterator[Fault]:
        for place, step in self.spec.steps.items():
            for key, name in step.mentions():
                if rests := self.of_imputed([name]):
                    cause = f"{rests}, and the variance would leave out what that passes on to this step"
                    remedy = "Use the unit's own variables, or a household sum of some that are not imputed."
                    yield Fault(f"{place}.{key}", cause, remedy)
                elif step.deck_key and (sums := self.sums([name])):
                    cause = f"the household's {sums[0]} cannot be derived in the file of `{step.deck_key}`"
                    yield Fault(f"{place}.{key}", cause, "Give both files a column with that value.")

    def in_estimate(self, options: Estimate, place: str) -> Iterator[Fault]:
        named = [name for _, name in options.mentions()]
        if not (summed := self.imputed_in(named)):
            return
        spread = sorted(self.fractional.keys() & self.variables.sources(named))
        shared = [name for name in summed if name in self.shared]
        over = next(name for name in self.sums(named) if self.imputed_in([name]))
        if spread and not self._adds(options, [*spread, *summed]):
            cause = (
                f"{self._gives(spread[0])}. With the household's {over}, that serves only a total or a mean "
                "of such values, and this estimate does more than add up"
            )
            remedy = f"Impute {spread[0]} with `hot_deck`, `pmm`, `tree` or a multiple method."
            yield Fault(place, cause, remedy)
        elif shared and not self._adds(options, shared):
            cause = (
                f"`same_within` gives {shared[0]} to several members at once. The variance can then follow "
                f"only a total or a mean of {over}, and this estimate does more than add up"
            )
            remedy = f"Every member has the household's {shared[0]}, so use it outside the sum."
            yield Fault(place, cause, remedy)
        elif isinstance(options, Density) and options.averaged:
            cause = f"{self.of_imputed(named)}, whose draws cannot be averaged"
            yield Fault(f"{place}.averaged", cause, "Remove `averaged`.")

    def _adds(self, options: Estimate, names: Iterable[str]) -> bool:
        return Linearity(frozenset(names), self.variables, in_parts=True).of_estimate(options)

    def _gives(self, name: str) -> str:
        return f"`{self.fractional[name]}` gives a unit several values of {name}"
