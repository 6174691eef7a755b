"""The methods, in paragraphs that can be published as they are."""

from collections.abc import Iterator

from surveyfill.errors import counted
from surveyfill.phrases import names, phrase
from surveyfill.replication.registry import METHODS as REPLICATE_METHODS
from surveyfill.report.banners.rules import describe_suppression, describe_tests
from surveyfill.report.content import Content
from surveyfill.report.display import confidence_level, percent
from surveyfill.report.imputation_paragraphs import imputation
from surveyfill.report.variance_paragraphs import imputation_variance
from surveyfill.schemas.sections.edits import Outlier
from surveyfill.schemas.sections.estimates import Mean
from surveyfill.weighting.registry import METHODS as WEIGHTING_METHODS

# By action. Each completes "Records were checked against 2 rules (a and b); …".
EDITS = {
    "fix": "in a record that failed, the values of least total reliability were blanked that let it pass "
    "(Fellegi and Holt 1976). Values that the rules left one choice for were deduced, and imputed values "
    "were chosen or adjusted to pass",
    "blank": "in a record that failed, the variables that the check names were blanked",
    "warn": "failures were counted, and their values kept",
    "stop": "none failed",
}
# Each completes "A stratum with a single PSU was …".
LONELY_PSU = {
    "collapse": "joined to its neighbour",
    "certainty": "taken as a certainty",
    "center": "measured against the mean of all PSUs",
}
ACROSS_WAVES = {
    "independent": "Its waves were taken as independent samples, each with its own strata and PSUs.",
    "same": "Its waves were taken to share their strata and PSUs, so standard errors count their covariance.",
}
REPLICATES_ACROSS_WAVES = {
    "independent": "Each replicate varies one wave, and leaves the others at their full weights.",
    "same": "Each replicate varies all the waves together.",
}


def paragraphs(content: Content) -> list[list[str]]:
    """Each is a list of sentences."""
    parts = (_sample, _edits, imputation, _weighting, _variance, _publication)
    return [sentences for part in parts if (sentences := list(part(content)))]


def _sample(content: Content) -> Iterator[str]:
    design, rate = content.worded(content.spec.design), content.unit_response
    features = [
        phrase("stratified by {}", design.strata),
        phrase("with primary sampling units (PSUs) given by {}", design.stages[0]),
        *(_later_stage(number, name) for number, name in enumerate(design.stages[1:], start=2)),
        phrase("with base weights given by {}", design.weight)
        or phrase("with base weights that are the inverse of the sampling fractions from {}", design.fpc)
        or "with equal base weights",
    ]
    yield f"The file holds a sample of {counted(content.units, 'unit')}, {', '.join(filter(None, features))}."
    if design.across_waves:
        yield ACROSS_WAVES[design.across_waves]
        shares = [f"{share:g} for {wave}" for wave, share in (design.wave_shares or {}).items()]
        how = f"in the proportions {names(shares)}" if shares else "equally"
        yield f"An estimate that pools the waves weights them {how}, and its totals are of the average wave."
    if content.has_weighted_copies:
        yield "Each of its imputations has its own weights, so every estimate was pooled by Rubin's rules."
    if design.across_waves == "same" and design.psu is None and content.first_block.knows_psus:
        yield "A unit with the same id in several waves was taken as one PSU."
    if design.blank_weight:
        yield "A unit with a blank weight was given the weight 0, and its PSU stayed in the design."
    if design.negative_weight:
        yield "Any negative weights were used as they are."
    if design.respondent or design.status:
        yield (
            f"Of the {rate.of:,} from which a response was sought, {rate.count:,} responded "
            f"({percent(rate.unweighted)}, or {percent(rate.weighted)} with base weights)."
        )


def _later_stage(number: int, name: str | None) -> str:
    return (
        f"with stage {number} units given by {name}" if name else f"with single units drawn at stage {number}"
    )


def _edits(content: Content) -> Iterator[str]:
    groups: dict[tuple[bool, str], list[str]] = {}
    for edit in content.spec.edits:
        action: str = edit.action if isinstance(edit.action, str) else "blank"
        groups.setdefault((isinstance(edit, Outlier), action), []).append(edit.name)
    for (is_outlier, action), own in groups.items():
        rules = f"against {counted(len(own), 'rule')}"
        how = "for outliers by Hidiroglou and Berthelot's method" if is_outlier else rules
        yield f"Records were checked {how} ({names(own)}); {EDITS[action]}."
    barring = [edit.name for edit in content.spec.edits if isinstance(edit, Outlier) and edit.bars_donors]
    if content.spec.impute and barring:
        yield f"An outlier by {names(barring)} was not used to impute its variable."
    if invalid := [name for name, column in content.spec.columns.items() if column.invalid == "blank"]:
        yield f"Any invalid values of {names(content.called(invalid))} were blanked."


def _weighting(content: Content) -> Iterator[str]:
    steps = [WEIGHTING_METHODS[step.method].describe(content.worded(step)) for step in content.spec.weighting]
    for at, step in enumerate(steps):
        yield f"They were then {step}." if at else f"The base weights were {step}."
    if not steps:
        # A file's own weights may well be raked already, so the estimates must not be taken as unweighted.
        is_weighted = content.spec.design.weight
        yield "The file's weights were used as they are." if is_weighted else "No weighting step was applied."
    if any(detail.name == "unknown eligibility" for detail in content.weight_summary.details):
        yield "The weight of units of unknown eligibility was spread over the others beforehand."


def _variance(content: Content) -> Iterator[str]:
    spec = content.spec
    repeated = ", in each of which the weighting was repeated" if spec.weighting else ""
    method = REPLICATE_METHODS[spec.replicates.method]
    count = content.replicates - (moved := content.weight_summary.reference_replicates)
    yield f"Standard errors come from {count:,} {method.describe(content.worded(spec.replicates))}{repeated}."
    if moved:
        yield (
            f"In {counted(moved, 'further replicate')}, only the reference survey's totals were changed, so "
            "as to add their variance (after Fuller 1998). The samples were taken as independent, and their "
            "degrees of freedom were combined by Satterthwaite's formula."
        )
    if len(spec.design.stages) > 1 and method.uses_psus:
        yield _stages(content, by_jackknife=method.build_later is not None)
    if spec.design.across_waves:
        yield REPLICATES_ACROSS_WAVES[spec.design.across_waves]
    if caveat := method.caveat(spec.replicates, content.first_block):
        yield caveat
    if spec.design.lonely_psu:
        yield f"Any stratum with a single PSU was {LONELY_PSU[spec.design.lonely_psu]}."
    if content.has_fpc:
        yield "A finite population correction was applied to the sampling variance alone."
    yield from imputation_variance(content)
    standardised: dict[str, list[str]] = {}
    for each in (each for each in spec.estimates if isinstance(each, Mean)):
        for variable in each.standard or ():
            standardised.setdefault(variable, []).append(each.name)
    for variable, own in standardised.items():
        yield f"For {names(own)}, means were standardised directly, to fixed shares of {variable}."
    if margins := [each.name for each in spec.estimates if each.statistic == "predictive_margin"]:
        yield (
            f"For {names(margins)}, a model's predictions were averaged over its units, as Graubard and "
            "Korn's predictive margins."
        )
    asked = {each.statistic for each in spec.estimates}
    if asked & {"gini", "quintile_share", "poverty_rate"}:
        yield "Indicators of inequality and poverty were linearised, by each unit's influence on them."
    if asked & {"poverty_line", "poverty_rate"}:
        whose = "each wave's" if spec.data.has_waves else "the"
        yield f"The poverty line is a multiple of the median of {whose} whole population, and is an estimate."
    kinds = {"proportion": "Korn and Graubard's for proportions", "quantile": "Woodruff's for quantiles"}
    # Those of multiply imputed quantiles are Student's.
    used = [kind for key, kind in kinds.items() if key in asked and content.repetitions == 1]
    if asked:
        yield f"Intervals are at {confidence_level(spec.confidence)}{phrase(', and are {}', used)}."


def _publication(content: Content) -> Iterator[str]:
    if tests := describe_tests(content.spec):
        yield (
            "In the tables, each pair of columns of a group was compared in each row. The standard error "
            "of a difference counts the columns' covariance, and has the lesser of their degrees of freedom."
        )
    for test, titles in tests.items():
        yield f"The test{phrase(' in {}', len(tests) > 1 and titles)} is {test}."
    yield from describe_suppression(content.spec)
    yield f"The work was done with surveyfill {content.provenance.versions['surveyfill']}."


def _stages(content: Content, by_jackknife: bool) -> str:
    if not content.has_fpc:
        return (
            "The PSUs were taken as drawn with replacement, so their variance holds that of the later stages."
        )
    return (
        f"Some of them are {'jackknife ' if by_jackknife else ''}replicates of the later stages of sampling. "
        "Such a stage's variance counts in proportion to the sampling fractions of the stages before it."
    )
