"""The closed lists of markers in the outputs."""

from enum import StrEnum


class ValueFlag(StrEnum):
    """Where a value of the microdata came from."""

    REPORTED = "reported"
    EDITED = "edited"  # a value was reported, and an edit or `invalid: blank` removed it
    DEDUCED = "deduced"
    IMPUTED = "imputed"
    NOT_APPLICABLE = "not_applicable"
    MISSING = "missing"


class Reason(StrEnum):
    """Why a value in the file is not used."""

    MISSING_CODE = "missing_code"
    INVALID = "invalid"
    NOT_APPLICABLE = "not_applicable"
    EDIT = "edit"


class EstimateFlag(StrEnum):
    EMPTY = "empty"
    ONE_PSU = "one_psu"
    UNDEFINED = "undefined"
    DF_RAISED = "df_raised"
    UNRELIABLE = "unreliable"
    BIASED = "biased"
    SUPPRESSED = "suppressed"
    REVIEW = "review"
    COMPLEMENT_UNRELIABLE = "complement_unreliable"
