"""The rows of one estimate, as values under every column of weights. Nothing here is a variance."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from surveyfill import limits
from surveyfill.errors import Warn
from surveyfill.estimation.formula import RowFunction
from surveyfill.estimation.inference.intervals import IntervalKind
from surveyfill.estimation.partials import Columns
from surveyfill.estimation.statistic import STEADY_SHARE, Statistic, gradient
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.selection import Members
from surveyfill.estimation.totals.tally import Found
from surveyfill.estimation.totals.terms import ONE, Terms
from surveyfill.estimation.wave_shares import WaveShares
from surveyfill.imputation.variance.domains import too_many_rows
from surveyfill.numerics.grouping import Floats, Ints, Mask, divide, starts
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.imputation import ImputeStep
from surveyfill.variables.levels import labels


@dataclass(frozen=True)
class RowCells:
    """Groups of units within the domains, such as a predictor's levels, that rows rest on."""

    members: Members  # whose `domain` is the cell
    of_rows: sparse.csr_array  # rows × cells

    @property
    def size(self) -> int:
        return int(self.of_rows.shape[1])


@dataclass(frozen=True)
class Part:
    """A statistic in the domains of a query. It has a row for each level within each domain."""

    query: Query
    statistic: Statistic
    used: set[str]  # all the variables that it rests on
    # Where `statistic` is only a linearisation, the full sample's values: levels × domains.
    exact: Floats | None = None
    refit: Callable[[], Floats] | None = None  # and those of all columns, if it has them: 2 × that × columns
    exact_bias: Callable[[Floats], Floats] | None = None  # and a bias, from that of the linearisation
    has_error: Mask | bool = True  # levels × domains: false where no standard error can be had
    details: Columns = field(default_factory=dict)  # what its kind of interval needs
    effects: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the predictors of a model's terms
    cells: Callable[[], RowCells] | None = None  # if a row can rest on fewer units than its domain has

    @property
    def levels(self) -> int:
        return len(self.statistic.levels or [None])

    @property
    def rows(self) -> int:
        return self.levels * self.query.size

    def ask(self) -> None:
        """Say which totals `values` and `unit_variances` will need."""
        self.query.ask(self.statistic.quantities)
        if self.statistic.squares:
            self.query.full_sample.ask(self.statistic.squares)

    @cached_property
    def totals(self) -> Floats:
        """The full sample's: quantities × domains."""
        return self.query.full_sample_totals(self.statistic.quantities) if self.refit else self._evaluated[0]

    @cached_property
    def _evaluated(self) -> tuple[Floats, Floats]:
        """The full sample's totals, and the statistic under all columns: 2 × levels × domains × columns."""
        totals = self.query.totals(self.statistic.quantities)
        values = self.statistic.value(totals.swapaxes(2, 3)).transpose(1, 0, 3, 2)
        first = totals[:, 1, :, 0].copy()
        values[0] = self._steadied(totals, values)
        return first, values

    @cached_property
    def values(self) -> Floats:
        """2 × rows × columns: with the imputation repeated in each replicate, then held fixed."""
        values = self.refit() if self.refit else self._evaluated[1]
        if self.exact is not None:
            values = self.exact[..., None] + (values - values[..., :1])
        return values.swapaxes(1, 2).reshape(2, self.rows, self.query.data.weights.columns)

    def _steadied(self, totals: Floats, values: Floats) -> Floats:
        """The shifted values (levels × domains × columns), from totals: quantities × 2 × domains × columns.

        A shift is no set of weights, and can take a small domain's denominator to nearly 0, where the
        statistic is wild. In such a replicate the shift acts through the full sample's gradient instead.
        """
        denominators = self.statistic.denominators
        shifted, held = totals[denominators].swapaxes(0, 1)
        if not (differs := shifted != held).any():
            return np.asarray(values[0])
        is_wild = (differs & ~(divide(shifted, held) >= STEADY_SHARE)).any(axis=0)
        if not is_wild.any() or not self.query.is_shifted(self.statistic.quantities[denominators]):
            return np.asarray(values[0])
        slopes = gradient(self.statistic.value, totals[:, 1, :, 0])
        linear = np.einsum("qld,qdc->ldc", slopes, totals[:, 0] - totals[:, 1])
        return np.asarray(np.where(is_wild, values[1] + linear, values[0]))

    def emptied(self) -> Mask:
        """Rows × replicates: where the row's domain has no weight."""
        return np.repeat(self.query.totals([ONE])[0, 1, :, 1:] == 0, self.levels, axis=0)

    def unit_variances(self) -> Floats:
        wanted = self.statistic.squares
        squares = self.query.full_sample_totals(wanted) if wanted else np.zeros(0)
        # A linearisation's unit variance does not come from its totals, which are dear.
        totals = self.totals if self.exact is None else squares
        return self.statistic.unit_variance(totals, squares).T.ravel()

    def labels(self) -> pl.DataFrame:
        return self.query.data.once((self.query.selection, *(self.statistic.levels or [])), self._labels)

    def _labels(self) -> pl.DataFrame:
        domain, level = np.divmod(np.arange(self.rows), self.levels)
        return pl.DataFrame(
            {f"by_{keys.name}": labels(keys).gather(domain) for keys in self.query.keys}
            | {"level": pl.Series(self.statistic.levels or [None], dtype=pl.String).gather(level)}
        )


@dataclass(frozen=True)
class Estimator:
    """Its rows are those of its parts, one after another, or contrasts or ratios of those."""

    # `by_VARIABLE` and `level`, as text. In a test, the rows with one number in `tested` are tested together.
    labels: pl.DataFrame
    parts: Sequence[Part]
    contrasts: sparse.csr_array | None = None  # rows × the parts' rows
    # For one that others are `of`: its domains that have members in every imputation.
    occupied: pl.DataFrame | None = None
    details: Columns = field(default_factory=dict)  # what the intervals of its contrasts need
    # For rows that are not linear in the parts'. `contrasts` is then positive for those that each draws on.
    formula: RowFunction | None = None
    interval: IntervalKind = IntervalKind.STUDENT  # of its contrasts
    has_negatives: bool = False  # for one that a ratio rests on: whether any value behind it is below 0
    bare: "Estimator | None" = None  # itself, without the rows that `contrast_terms.py` adds
    sides: Ints | None = None  # of a difference or a ratio: 2 × rows, among the rows of those that it is `of`

    @classmethod
    def of(cls, part: Part) -> Self:
        return cls(part.labels(), [part])

    @staticmethod
    def stacked(labels: pl.DataFrame, each: Sequence["Estimator"]) -> "Estimator":
        """The rows of one after those of another."""
        matrix, formula = sparse.csr_array(sparse.block_diag([own.matrix for own in each])), None
        if any(own.formula for own in each):
            first = starts(np.array([own.matrix.shape[1] for own in each])).tolist()
            spans = zip(each, first, first[1:], strict=False)
            formula = RowFunction.stacked(
                [own.as_formula().among(a, b - a, first[-1]) for own, a, b in spans]
            )
            matrix = abs(matrix)
        return Estimator(labels, [part for own in each for part in own.parts], matrix, formula=formula)

    def combined(self, labels: pl.DataFrame, matrix: sparse.csr_array) -> "Estimator":
        """Linear combinations of its rows."""
        if self.formula is None:
            return Estimator(labels, self.parts, (matrix @ self.matrix).sorted_indices())
        return Estimator(labels, self.parts, abs(matrix) @ self.matrix, formula=self.formula.combined(matrix))

    def chosen(self, labels: pl.DataFrame, rows: Ints) -> "Estimator":
        return self.combined(labels, sparse.eye_array(self.labels.height, format="csr")[rows])

    def subtracted(self, labels: pl.DataFrame, first: Ints, second: Ints) -> "Estimator":
        rows = sparse.eye_array(self.labels.height, format="csr")
        return self.combined(labels, rows[first] - rows[second])

    def divided(self, labels: pl.DataFrame, above: Ints, below: Ints) -> "Estimator":
        draws_on = abs(self.matrix[above]) + abs(self.matrix[below])
        return Estimator(labels, self.parts, draws_on, formula=self.as_formula().divided(above, below))

    def as_formula(self) -> RowFunction:
        return self.formula or RowFunction.linear(self.matrix)

    def slopes(self) -> sparse.csr_array:
        """Of its rows in the parts' rows, at the full sample."""
        return self.formula.slopes(self._point()) if self.formula else self.matrix

    def errors(self, of_parts: Floats) -> Floats:
        """Those that errors in the full sample's parts give its rows. Both have any number of columns."""
        if self.formula is None:
            return of_parts if self.contrasts is None else np.asarray(self.contrasts @ of_parts)
        point = self._point()
        values = self.formula.values(np.hstack([point, point - of_parts]))
        return np.asarray(values[:, :1] - values[:, 1:])

    def _point(self) -> Floats:
        return np.concatenate([part.values[0, :, :1] for part in self.parts])

    @property
    def matrix(self) -> sparse.csr_array:
        if self.contrasts is None:
            return sparse.eye_array(self.labels.height, format="csr")
        return self.contrasts

    @property
    def is_test(self) -> bool:
        return "tested" in self.labels

    def has_error(self) -> Mask:
        if all(part.has_error is True for part in self.parts):
            return np.ones(self.labels.height, bool)
        each = [np.broadcast_to(p.has_error, (p.levels, p.query.size)).T.ravel() for p in self.parts]
        return np.asarray(self._drawn_on(~np.concatenate(each)) == 0)

    def emptied(self) -> Mask:
        """Rows × replicates: where any domain that the row draws on has no weight."""
        return self._drawn_on(np.concatenate([part.emptied() for part in self.parts])) > 0

    def magnitudes(self) -> Floats:
        """The size of the numbers that each row is computed from, on which its rounding error depends."""
        sizes = np.abs(self._point()[:, 0])
        return np.asarray(abs(self.slopes()) @ sizes) if self.formula else self._drawn_on(sizes)

    def _drawn_on(self, values: NDArray[Any]) -> NDArray[Any]:
        """From the parts' rows to its own, with each contrast's coefficients taken as positive."""
        return values if self.contrasts is None else np.asarray(abs(self.contrasts) @ values)

    def imputed(self) -> list[str]:
        """The variables with imputed values that it rests on."""
        data, used = self.parts[0].query.data, {name for part in self.parts for name in part.used}
        return [name for name in sorted(used) if data.filling([name])]

    def steps(self) -> list[ImputeStep]:
        """The steps that gave it values."""
        used = {name for part in self.parts for name in part.used}
        return [step.options for part in self.parts for step in part.query.data.filling(used)]

    def domains(self, name: str) -> list[str]:
        """The levels of a `by` variable that have rows, in the variable's own order."""
        found, keys = self.labels[f"by_{name}"].unique(maintain_order=True), self.parts[0].query.keys
        if name in keys:
            codes = self.parts[0].query.data.variables.codes(keys, name)
            ordered = labels(keys[name].gather(np.argsort(codes))).unique(maintain_order=True)
            found = pl.concat([ordered.filter(ordered.is_in(found.implode())), found])
        return found.unique(maintain_order=True).to_list()

    def values(self) -> Floats:
        """2 × rows × columns: with the imputation repeated in each replicate, then held fixed."""
        values = np.concatenate([part.values for part in self.parts], axis=1)
        if self.formula:
            return np.stack([self.formula.values(each) for each in values])
        return values if self.contrasts is None else np.stack([self.contrasts @ each for each in values])


@dataclass(frozen=True)
class Request:
    """What is at hand for making the estimator of one entry of `estimates`."""

    options: Estimate
    terms: Terms
    warn: Warn
    shares: WaveShares | None  # if the sample has waves
    sources: Sequence[tuple[Estimate, Estimator]] = ()  # those that `of` names
    psu: Ints | None = None  # under linearisation, whose weights do not tell; −1 in a certainty

    @property
    def place(self) -> str:
        return self.terms.place

    @cached_property
    def used(self) -> set[str]:
        return self.terms.data.variables.sources(name for _, name in self.options.mentions())

    def shared(self, key: Hashable, own: Iterable[Any]) -> Found:
        """What the imputations have of something that shapes this entry's rows."""
        return self.terms.data.shared((self.place, key), own, self.used)

    def query(self, present: Term, also_by: Sequence[str] = ()) -> Query:
        return Query(self.terms, [*self.options.by, *also_by], self.options.where, present)

    def part(self, statistic: Statistic, query: Query | None = None) -> Part:
        part = Part(query or self.query(statistic.present), statistic, self.used)
        if part.rows > limits.ESTIMATE_ROWS:
            raise too_many_rows(self.place)
        return part
