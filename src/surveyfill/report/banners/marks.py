"""The marks that stand in a figure's place, or beneath it."""

from enum import StrEnum
from functools import cache

from surveyfill.report.disclosure import LEAST_IN_DOMAIN, WITHHELD
from surveyfill.report.display import SUPPRESSED_MARK
from surveyfill.schemas.tables.flags import EstimateFlag


class Mark(StrEnum):
    """[u], [x] and [z] are the shorthand of the UK's Government Analysis Function."""

    SUPPRESSED = SUPPRESSED_MARK
    FEW = "[few]"
    UNAVAILABLE = "[x]"
    EMPTY = "[z]"
    CAUTION = "[caution]"
    REVIEW = "[review]"
    COMPLEMENT = "[rest]"
    BIASED = "[bias]"
    UNTESTED = "[no se]"

    @property
    def legend(self) -> str:
        return f"{self} {_MEANINGS[self]}"


_MEANINGS = {
    Mark.SUPPRESSED: "Low reliability: the figure is suppressed.",
    Mark.FEW: f"Withheld: the figure rests on fewer than {LEAST_IN_DOMAIN} respondents.",
    Mark.UNAVAILABLE: "Not available: the figure cannot be computed.",
    Mark.EMPTY: "Not applicable: no respondent is in the base.",
    Mark.CAUTION: "Use with care: the figure has a small sample or a wide margin of error.",
    Mark.REVIEW: "Review before use: it has under 8 degrees of freedom, or no one or everyone is counted.",
    Mark.COMPLEMENT: "The figure is reliable, but the rest (100% less the figure) is not.",
    Mark.BIASED: "Use with care: a check found that imputing the missing answers has biased the figure.",
    Mark.UNTESTED: "The figure has no standard error, so its precision is unknown and it is not tested.",
}
_IN_ITS_PLACE = {
    EstimateFlag.EMPTY: Mark.EMPTY,
    EstimateFlag.SUPPRESSED: Mark.SUPPRESSED,
    WITHHELD: Mark.FEW,
}
_BENEATH = {
    EstimateFlag.UNRELIABLE: Mark.CAUTION,
    EstimateFlag.DF_RAISED: Mark.CAUTION,
    EstimateFlag.REVIEW: Mark.REVIEW,
    EstimateFlag.COMPLEMENT_UNRELIABLE: Mark.COMPLEMENT,
    EstimateFlag.BIASED: Mark.BIASED,
    EstimateFlag.ONE_PSU: Mark.UNTESTED,
    EstimateFlag.UNDEFINED: Mark.UNTESTED,
}


@cache
def why_absent(flags: str | None) -> Mark:
    own = (flags or "").split(";")
    return next((mark for flag, mark in _IN_ITS_PLACE.items() if flag in own), Mark.UNAVAILABLE)


@cache
def cautions(flags: str | None) -> tuple[Mark, ...]:
    own = (flags or "").split(";")
    return tuple(dict.fromkeys(mark for flag, mark in _BENEATH.items() if flag in own))
