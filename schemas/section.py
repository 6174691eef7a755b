"""What every section of the spec is built from."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from surveyfill.schemas.expressions import inputs, parse

# A key within a section, and a variable that it names.
Mention = tuple[str, str]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        serialize_by_alias=True,
    )

    def mentions(self) -> Iterator[Mention]:
        """The variables that this section needs."""
        return iter(())


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(items: list[Any]) -> list[Any]:
    seen = set()
    for item in items:
        if item in seen:
            raise ValueError(f"`{item}` is listed twice")
        seen.add(item)
    return items


def _checked(sql: str) -> str:
    parse(sql)
    return sql


def _spelled(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return str(value).lower() if isinstance(value, bool) else value


Name = Annotated[str, Field(min_length=1)]
Names = Annotated[list[Name], BeforeValidator(_as_list), AfterValidator(_distinct)]
Levels = Annotated[
    list[Annotated[str, BeforeValidator(_spelled)]], BeforeValidator(_as_list), AfterValidator(_distinct)
]
Sql = Annotated[str, BeforeValidator(_spelled), AfterValidator(_checked)]
Count = Annotated[int, Field(ge=1, strict=True)]


def named(key: str, *names: str | None) -> Iterator[Mention]:
    return ((key, name) for name in names if name is not None)


def used_in(key: str, sql: str | None) -> Iterator[Mention]:
    return named(key, *(inputs(parse(sql)) if sql else ()))
