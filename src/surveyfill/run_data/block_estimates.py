"""The partial estimates of one completed sample, under one block of replicates."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from surveyfill.errors import SpecError, ignore, with_and
from surveyfill.estimation.bias.check import BiasCheck
from surveyfill.estimation.checks import check_estimate
from surveyfill.estimation.estimator import Estimator
from surveyfill.estimation.partials import Columns, Partial
from surveyfill.estimation.planning import Planner, replicates_means, replicates_multiple, variance_methods
from surveyfill.estimation.publication.reliability import for_nchs, sides
from surveyfill.estimation.publication.table_cells import weighted_bases
from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.variance.components import VarianceComponents, partial_estimate
from surveyfill.estimation.variance.fpc import Response
from surveyfill.estimation.variance.reference import ReferenceVariance
from surveyfill.estimation.variance.support import Clusters, least_support
from surveyfill.estimation.variance.taylor import Taylor
from surveyfill.estimation.wave_shares import WaveShares
from surveyfill.numerics.grouping import Ints
from surveyfill.replication.replicates import Replicates
from surveyfill.replication.weights import Weights
from surveyfill.run_data.completion import wave_shares
from surveyfill.run_data.copy_weights import count_weighted_copies
from surveyfill.run_data.inputs import Inputs
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.imputation import SuppliedImputation
from surveyfill.schemas.sections.publication import Table
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tabulation import Cells, ColumnDifferences, Means, is_broken_down_row
from surveyfill.weighting.chain import Step, weigh
from surveyfill.weighting.reference import TargetErrors


def linearises_weighting(spec: Spec) -> bool:
    """Whether a variance goes back through the weighting's steps. The others need only the weights."""
    entries: list[Estimate | Table] = [*spec.estimates, *spec.tables]
    return spec.design.fpc is not None or any(each.variance == "taylor" for each in entries)


@dataclass(frozen=True)
class ReplicateBlock:
    """The first block gives the estimates, and the others only their part of the variance."""

    inputs: Inputs
    replicates: Replicates
    is_first: bool

    @cached_property
    def methods(self) -> list[str | None]:
        return variance_methods(self.inputs.estimates)

    @cached_property
    def shares(self) -> WaveShares | None:
        return wave_shares(self.inputs)

    @cached_property
    def has_weighted_copies(self) -> bool:
        return count_weighted_copies(self.inputs) > 0

    @cached_property
    def clusters(self) -> Clusters:
        return Clusters.of(self.replicates)

    @cached_property
    def design_clusters(self) -> Clusters:
        return Clusters.of_design(self.inputs.design)

    @cached_property
    def random_psu(self) -> Ints:
        """At the first stage that is left to chance, and −1 for a unit that has none."""
        is_certain = np.all([stage.rate >= 1 for stage in self.inputs.design.stages], axis=0)
        return np.where(is_certain, -1, self.design_clusters.psu)

    @cached_property
    def sampled_clusters(self) -> Clusters:
        """The PSUs as they were drawn, which the replicates may join into groups."""
        return Clusters(self.inputs.design.stratum, self.inputs.design.psu)

    @cached_property
    def is_clustered(self) -> bool:
        """Imputing across PSUs dilutes their effect, so the textbook variances are then too small."""
        psu = self.inputs.design.psu
        return not self.replicates.knows_psus or int(psu.max()) + 1 < len(psu)

    @cached_property
    def weighting(self) -> tuple[Weights, list[Step]]:
        inputs = self.inputs
        sample = inputs.to_weigh(inputs.fills, ignore)
        return weigh(inputs.spec.weighting, sample, Weights.plain(inputs.design.weight))

    @cached_property
    def response(self) -> Response | None:
        if not self.is_first or not self.inputs.design.rate.any():
            return None
        return Response.of(self.inputs.design, self.weighting[0].full, self.weighting[1], self.inputs.waves)

    def sources(self, index: int) -> VarianceComponents:
        """Where an entry's variance comes from, imputed means aside."""
        own = self._own_sources(index)
        if (errors := TargetErrors.of(self.inputs.margins)) is None:
            return own
        if self.methods[index] != "taylor":
            return replace(own, targets=ReferenceVariance(errors.df, self.replicates.of_reference))
        steps = self.weighting[1] if self.is_first else ()
        return replace(own, targets=ReferenceVariance(errors.df, 0, steps, f"estimates.{index}.variance"))

    def _own_sources(self, index: int) -> VarianceComponents:
        if self.methods[index] != "taylor":
            return VarianceComponents(
                self.replicates.coefficients, None, self.response, self.replicates.knows_psus
            )
        if not self.is_first:
            return VarianceComponents(np.zeros(0))
        place = f"estimates.{index}.variance"
        backwards = [partial(step.influence_before, place=place) for step in self.weighting[1]]
        return VarianceComponents(np.zeros(0), Taylor(self.inputs.design, backwards), self.response)


@dataclass(frozen=True)
class BlockEstimator:
    block: ReplicateBlock
    data: Completed
    checks: bool  # whether to warn of what an estimate leaves out, which is done in one imputation
    bias: BiasCheck | None = None

    def estimator(self, index: int, shifts_multiple: bool = False) -> Estimator:
        method = self.block.methods[index]
        holds_means = not replicates_means(method, self.block.is_clustered)
        key = (method == "taylor", not shifts_multiple, holds_means)
        if key not in self._planners:
            data = self.data.holding(*key[1:])
            data, inputs = data.full_sample if key[0] else data, self.block.inputs
            psu = self.block.random_psu if key[0] else None
            self._planners[key] = Planner(inputs.estimates, data, inputs.warn, self.block.shares, psu)
        return self._planners[key].estimator(index)

    def ask(self, index: int, estimator: Estimator, is_own: bool) -> None:
        """Say which totals `rows` will need, so that all entries' are computed together.

        An entry's own estimator has its bias measured.
        """
        self.block.sources(index).ask(estimator)
        if self.bias and is_own:
            self.bias.ask(estimator)

    def rows(self, index: int, estimator: Estimator) -> Partial:
        block, options, place = self.block, self.block.inputs.estimates[index], f"estimates.{index}"
        is_linearised = block.methods[index] == "taylor"
        if is_linearised:
            self._require_linearisable(estimator, f"{place}.variance")
        sources = block.sources(index)
        if not block.is_first:
            return Partial(estimator.labels, sources.variances(estimator), {})
        if any(step.has_analytic_variance for step in estimator.steps()):
            sources = replace(sources, rate=block.inputs.design.fraction)
        rows = partial_estimate(
            estimator, sources, block.design_clusters if is_linearised else block.clusters
        )
        if self.checks and not options.sources():
            warn = ignore if is_broken_down_row(options) else block.inputs.warn
            check_estimate(options, place, self.data, warn, block.inputs.spec.checks.bias)
            if isinstance(options, Means) and warn is not ignore:
                block.inputs.table_rows.warn_of_codes(options.variable, warn)
        columns = rows.columns | self._for_publication(options, estimator)
        return replace(rows, columns=columns | self.bias.columns(estimator) if self.bias else columns)

    def _for_publication(self, options: Estimate, estimator: Estimator) -> Columns:
        """The differences in a table are not published, and follow their cells."""
        inputs, columns = self.block.inputs, Columns()
        if isinstance(options, Cells):
            columns["weighted_n"] = weighted_bases(options, estimator, self.block.shares)
        if not inputs.spec.suppress or isinstance(options, ColumnDifferences):
            return columns
        columns |= sides(estimator)
        if inputs.spec.thresholds:
            return columns | least_support(estimator, self.block.sampled_clusters)
        return columns | for_nchs(options, estimator, inputs.reported)

    def by_replicates(self, index: int, estimator: Estimator) -> bool:
        """Whether replicates, and not Rubin's rules, give the variance of a pooled estimate."""
        method = self.block.methods[index]
        is_supplied = any(isinstance(step, SuppliedImputation) for step in estimator.steps())
        if not is_supplied and not self.block.has_weighted_copies:
            return replicates_multiple(method, self.block.is_clustered)
        if method == "replicates":
            cause = "the replicates cannot repeat an imputation that was made elsewhere"
            raise SpecError.at(f"estimates.{index}.variance", cause, "Remove the key, to use Rubin's rules.")
        return False

    def _require_linearisable(self, estimator: Estimator, place: str) -> None:
        # The file's own imputations are linearised one by one, and Rubin's rules count their differences.
        own = (step for step in estimator.steps() if not isinstance(step, SuppliedImputation))
        if steps := [step for step in own if not step.has_analytic_variance]:
            imputed = [name for name in estimator.imputed() if any(name in step.variables for step in steps)]
            cause = f"linearisation would treat the imputed values of {with_and(imputed)} as reported"
            raise SpecError.at(place, cause, "Remove `variance: taylor`, so that replicates count them.")
        if not self.block.replicates.knows_psus:
            cause = "linearisation needs the PSUs, which supplied replicate weights do not give"
            raise SpecError.at(place, cause, "Remove `variance: taylor`, or give the design's `psu`.")

    @cached_property
    def _planners(self) -> dict[tuple[bool, bool, bool], Planner]:
        return {}
