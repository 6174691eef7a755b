"""What the store says about artifacts and stages."""

from pydantic import BaseModel, ConfigDict, Field

FORMAT_VERSION = 1


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Artifact(Record):
    name: str
    path: str = Field(pattern=r"^objects/[0-9a-f]{2}/[0-9a-f]{64}(\.[a-z]+)?$")  # relative to the store
    sha256: str


class StageRecord(Record):
    name: str
    key: str
    cached: bool
    seconds: float
    outputs: list[Artifact]
    warnings: list[str]
