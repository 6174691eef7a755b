"""What the bias check found: the warning, the report's table, and the quality gate's figure."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.errors import counted, listed
from surveyfill.estimation.bias.check import imputed_in
from surveyfill.estimation.bias.remedies import remedy
from surveyfill.estimation.inference.bias_flags import chance, is_beyond_noise
from surveyfill.estimation.totals.completed import Completed
from surveyfill.report.content import BiasedEstimate
from surveyfill.run_data.bias_check import Covariates
from surveyfill.run_data.inputs import Inputs
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.sensitivity import PLAIN_MODEL
from surveyfill.schemas.spec import reachable
from surveyfill.schemas.tables.flags import EstimateFlag

_MOST_NAMED, _MOST_LISTED = 3, 20
# Among more rows than the first figure, the flags are warned of only at this false discovery rate.
_FEW_ROWS, _FALSE_DISCOVERIES = 20, 0.05
# A bias that could not be measured is warned of if more of the row than this is imputed.
_MUCH_IMPUTED = 0.2
_SIZE = pl.when(pl.col("se") > 0).then(pl.col("bias").abs() / pl.col("se")).alias("size")


@dataclass(frozen=True)
class Biases:
    inputs: Inputs
    data: Completed
    estimates: pl.DataFrame

    @cached_property
    def _plain(self) -> pl.DataFrame:
        return self.estimates.filter(model=PLAIN_MODEL)

    @cached_property
    def _measured(self) -> pl.DataFrame:
        return self._plain.drop_nulls("bias")

    def _noise(self) -> Iterator[np.ndarray]:
        return (self._measured[name].to_numpy() for name in ("bias", "bias_se", "df"))

    def largest(self) -> tuple[float | None, str | None]:
        """In standard errors, of the biases that are beyond the check's own noise; and its estimate."""
        rows = self._measured.filter(pl.Series(is_beyond_noise(*self._noise())) & (pl.col("se") > 0))
        if rows.is_empty():
            return (0.0 if self._measured.height else None), None
        size, name = rows.select(_SIZE, "name").sort("size").row(-1)
        return size, name

    @cached_property
    def flagged(self) -> pl.DataFrame:
        """The flagged rows; or none, if chance alone could give them (Benjamini and Hochberg 1995)."""
        is_flagged = self._measured["flag"].str.contains(EstimateFlag.BIASED).fill_null(False)
        # A test's flag has allowed for the number of its rows already.
        p_values = np.sort(np.nan_to_num(chance(*self._noise()))[is_flagged.to_numpy()])
        limits = _FALSE_DISCOVERIES * (1 + np.arange(len(p_values))) / max(self._measured.height, 1)
        is_clear = self._measured.height <= _FEW_ROWS or bool((p_values <= limits).any())
        return self._measured.filter(is_flagged & is_clear)

    @cached_property
    def worst(self) -> list[BiasedEstimate]:
        by_name = self.flagged.group_by("name", maintain_order=True).agg(pl.len(), _SIZE.max())
        rows = by_name.sort("size", descending=True, nulls_last=True, maintain_order=True).head(_MOST_LISTED)
        covariates = Covariates(self.inputs, self.data.full_sample)
        return [
            BiasedEstimate(
                name,
                count,
                size,
                remedy(self._sources(name), self.data, self.inputs.steps, covariates.differing),
            )
            for name, count, size in rows.iter_rows()
        ]

    def warnings(self) -> Iterator[str]:
        if not self.inputs.spec.checks.bias:
            return
        if self.worst:
            count = self.flagged["name"].n_unique()
            each = map(_sentence, self.worst[:_MOST_NAMED])
            rows = counted(self.flagged.height, "row has", "rows have")
            yield (
                f"The imputation has biased {counted(count, 'estimate')}, of which {rows} the flag `biased`. "
                f"{' '.join(each)} The column `bias` gives each row's."
            )
        unknown = (
            pl.col("bias").is_null() & pl.col("se").is_not_null() & (pl.col("imputed_share") > _MUCH_IMPUTED)
        )
        blank = self._plain.filter(unknown)
        if names := [name for name in blank["name"].unique(maintain_order=True) if self._is_checked(name)]:
            yield (
                f"The bias of some rows of {listed(names)} could not be measured, because too few of their "
                "units reported all the variables. Add a `sensitivity` model to see what a bias would do."
            )

    @cached_property
    def _options(self) -> dict[str, Estimate]:
        return {each.name: each for each in self.inputs.estimates}

    def _sources(self, name: str) -> list[Estimate]:
        return [
            self._options[each] for each in sorted(reachable([name], lambda n: self._options[n].sources()))
        ]

    def _is_checked(self, name: str) -> bool:
        named = (variable for each in self._sources(name) for _, variable in each.mentions())
        return bool(imputed_in(self.data, self.inputs.variables.sources(named)))


def _sentence(estimate: BiasedEstimate) -> str:
    extent = (
        f"off by {'up to ' * (estimate.rows > 1)}{estimate.size:.1f} standard errors"
        if estimate.size
        else "biased"
    )
    return f"`{estimate.name}` is {extent}: {estimate.remedy}."
