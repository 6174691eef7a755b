"""The parts from which a method words its description in the report."""

from collections.abc import Sequence

from surveyfill.errors import with_and

_MOST_NAMES = 12


def names(items: Sequence[str]) -> str:
    more = [f"{len(items) - _MOST_NAMES:,} more"] if len(items) > _MOST_NAMES else []
    return with_and([*items[:_MOST_NAMES], *more])


def in_waves(waves: Sequence[str]) -> str:
    return f"in wave{'s' * (len(waves) > 1)} {names(waves)}"


def phrase(words: str, value: object) -> str:
    """The words with the value in place of {}, or nothing if there is none."""
    return words.format(names(value) if isinstance(value, list) else value) if value else ""


def model_terms(predictors: Sequence[str], interactions: Sequence[Sequence[str]] | None) -> list[str]:
    return [*predictors, *map(" × ".join, interactions or ())]


def regression_on(kind: str, predictors: list[str], interactions: list[list[str]] | None = None) -> str:
    kind = kind.replace("poisson", "Poisson")
    return f"a {kind} regression on {names(model_terms(predictors, interactions) or ['a constant'])}"
