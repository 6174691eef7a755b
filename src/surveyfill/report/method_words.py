"""Each method in words: one table for each section of the spec."""

from collections.abc import Callable, Sequence
from typing import Any

from surveyfill.errors import with_and

Words = dict[str, Callable[[Any], str]]
_MOST_NAMES = 12


def names(items: Sequence[str]) -> str:
    more = [f"{len(items) - _MOST_NAMES:,} more"] if len(items) > _MOST_NAMES else []
    return with_and([*items[:_MOST_NAMES], *more])


def phrase(words: str, value: object) -> str:
    """The words with the value in place of {}, or nothing if there is none."""
    return words.format(names(value) if isinstance(value, list) else value) if value else ""


# By action. Each completes "Records were checked against 2 rules (a and b); …".
EDITS = {
    "fix": "in a record that failed, the values of least total reliability were blanked that let it pass "
    "(Fellegi and Holt 1976). Values that the rules left one choice for were deduced, and imputed values "
    "were chosen or adjusted to pass",
    "blank": "in a record that failed, the variables that the check names were blanked",
    "warn": "failures were counted, and their values kept",
    "stop": "none failed",
}


def _repeated(step: Any) -> str:
    if not step.multiple:
        return ""
    return ", with the donors resampled each time" if step.resamples else ", without resampling the donors"


def _nearest(count: int) -> str:
    return "the nearest donor" if count == 1 else f"one of the {count} nearest donors"


def _sequential(step: Any) -> str:
    return (
        "by a sequential hot deck"
        + (phrase(" in order of {}", step.order_by) or " in the order of the units")
        + phrase(", using the last {} values in rotation", step.keep > 1 and step.keep)
        + phrase(", averaging the last {} values", step.average > 1 and step.average)
        + phrase(", started from a cold deck", step.start)
    )


def _carried(step: Any) -> str:
    trend = (
        ", times the respondents' ratio of now to then"
        if step.trend is True
        else phrase(", times {:g}", step.trend)
    )
    return f"by carrying forward the unit's own value from an earlier wave{trend}"


_MODELS = {
    "pmm": "predictive mean matching",
    "normal": "normal regression",
    "logistic": "logistic regression",
}


def _chained(step: Any) -> str:
    chosen = [f"{_MODELS[model]} for {name}" for name, model in step.models.items()]
    return (
        f"by chained equations with {step.iterations} iteration{'s' * (step.iterations > 1)}"
        + phrase(" ({})", chosen)
        + phrase(", with {} as predictors too", step.predictors)
    )


def _model(kind: str, predictors: list[str]) -> str:
    return f"a {kind} regression on {names(predictors) if predictors else 'a constant'}"


def _drawn(step: Any) -> str:
    return f"by draws from {_model(step.method, step.predictors)}, whose parameters were drawn anew each time"


# Each completes "Gaps in y were imputed …".
IMPUTATION: Words = {
    "hot_deck": lambda s: (
        "by a weighted random hot deck" + phrase(", with at most {} uses of a donor", s.max_uses)
    ),
    "cold_deck": lambda _: "with donors drawn at random from another file (a cold deck)",
    "sequential": _sequential,
    "weighted_sequential": lambda s: (
        "by a weighted sequential hot deck (Cox 1980)"
        + (phrase(" in order of {}", s.order_by) or " in random order")
    ),
    "nearest": lambda s: f"from {_nearest(s.k)} on {names(s.on)}{_repeated(s)}",
    "pmm": lambda s: (
        f"by predictive mean matching on {names(s.predictors)}, from {_nearest(s.k)}{_repeated(s)}"
    ),
    "mean": lambda _: "with the respondents' weighted mean",
    "ratio": lambda s: f"by the respondents' ratio to {s.auxiliary}",
    "regression": lambda s: (
        f"by {_model('linear', s.predictors)}"
        + phrase(", fitted on another file", s.source)
        + phrase(", with a random donor's residual added", s.residuals)
    ),
    "carry_forward": _carried,
    "kernel": lambda s: (
        "by draws from a kernel density of the donors' values (Titterington and Sedransk 1989)"
        + phrase(", of bandwidth {:g}", s.bandwidth)
        + _repeated(s)
    ),
    "conditional_mean": lambda s: (
        f"with their means under {_model(s.family.replace('poisson', 'Poisson'), s.predictors)}"
    ),
    "abb": lambda _: "by the approximate Bayesian bootstrap",
    "bayesian_bootstrap": lambda _: "by the Bayesian bootstrap",
    "normal": _drawn,
    "logistic": _drawn,
    "chained": _chained,
    "fefi": lambda _: "by fully efficient fractional imputation (Fuller and Kim 2005)",
    "fractional": lambda s: (
        f"by fractional hot deck imputation (Fuller and Kim 2005), drawing {s.donors} donors "
        "for a recipient, or taking all of its cell's where a draw would not serve"
    ),
}


def _classes(step: Any) -> str:
    if not step.cells:
        return " in the sample as a whole"
    high = phrase(" or a factor above {:g}", step.max_factor)
    few = f"fewer than {step.min_respondents} respondents"
    return f" within classes of {names(step.cells)}, merging any with {few}{high}"


def _same(step: Any) -> str:
    return phrase(", with one factor for the units that share {}", step.same_within)


def _calibrated(how: str) -> Callable[[Any], str]:
    def words(step: Any) -> str:
        low, high = step.bounds or (None, None)
        limits = [
            f"{side} {limit:g}" for side, limit in (("at least", low), ("at most", high)) if limit is not None
        ]
        return f"{how}{phrase(', with factors of {}', limits)}{_same(step)}"

    return words


def _trimmed(step: Any) -> str:
    least = phrase("at least {:,g}", step.min) + phrase("at least their {:g} quantile", step.min_quantile)
    most = phrase("at most {:,g}", step.max) + phrase("at most their {:g} quantile", step.quantile)
    kept = ", while meeting known margins" if step.margins else ", with their sum kept"
    return f"trimmed to {names([limit for limit in (least, most) if limit])}{kept}{_same(step)}"


# Each completes "The weights were …".
WEIGHTING: Words = {
    "substitute": lambda _: "passed from nonrespondents to the substitutes that answered in their place",
    "classes": lambda s: f"adjusted for nonresponse{_classes(s)}",
    "tree": lambda s: f"adjusted for nonresponse within the leaves of a tree (AID) on {names(s.predictors)}",
    "propensity": lambda s: (
        "adjusted for nonresponse "
        + (phrase("within up to {} classes of", s.classes) or "by the inverse of")
        + f" the chance of response, from {_model(s.link.replace('logit', 'logistic'), s.predictors)}"
    ),
    "late_respondents": lambda s: (
        "adjusted by letting late respondents "
        f"({s.calls} of {s.first_late:g} or more) stand for nonrespondents{_classes(s)}"
    ),
    "duplicate": lambda s: (
        "adjusted by giving a nonrespondent's weight to the respondent before it"
        + phrase(" in order of {}", s.order_by)
        + phrase(" within cells of {}", s.cells)
    ),
    "poststratify": lambda _: "post-stratified to known totals",
    "rake": _calibrated("raked to known margins"),
    "linear": _calibrated("calibrated linearly to known margins"),
    "logit": _calibrated("calibrated to known margins with the logit distance"),
    "trim": _trimmed,
}

_SUPPLIED = {
    "brr": "balanced repeated replication",
    "fay": "Fay's method",
    "jk1": "the unstratified jackknife",
    "jk2": "the paired jackknife",
    "sdr": "successive differences",
    "bootstrap": "the bootstrap",
}
# Each completes "Standard errors come from 62 …".
REPLICATES: Words = {
    "jackknife": lambda _: "jackknife replicates",
    "jk2": lambda _: "replicates of the paired jackknife (JK2)",
    "brr": lambda _: "balanced repeated replicates",
    "fay": lambda s: f"balanced replicates with Fay's factor of {s.rho:g}",
    "bootstrap": lambda _: "Rao–Wu–Yue bootstrap replicates",
    "sdr": lambda s: "successive difference replicates" + phrase(" in order of {}", s.order_by),
    "supplied": lambda s: (
        "replicate weights supplied with the file"
        + phrase(", made by {}", _SUPPLIED.get(s.type))
        + phrase(" with a factor of {:g}", s.rho)
    ),
}

# Each completes "A stratum with a single PSU was …".
LONELY_PSU = {
    "collapse": "joined to its neighbour",
    "certainty": "taken as a certainty",
    "center": "measured against the mean of all PSUs",
}
