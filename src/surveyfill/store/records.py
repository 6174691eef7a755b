"""What the store says about artifacts, stages and runs. These are its format: see docs/store.md."""

import hashlib
import json
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from surveyfill.errors import Fault

FORMAT_VERSION = 1


def checksum(manifest: dict[str, Any]) -> str:
    """It is taken of the JSON as written, so that it covers any fields that a later version adds."""
    rest = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Artifact(Record):
    name: str
    path: str = Field(pattern=r"^objects/[0-9a-f]{2}/[0-9a-f]{64}(\.[a-z]+)?$")  # relative to the store
    sha256: str


class Basis(Record):
    """All that a stage's result depends on. Its hash is the stage's key."""

    stage: str
    spec: dict[str, Any]  # by dotted key
    inputs: dict[str, str]
    code: dict[str, str]
    libraries: dict[str, str]


class StageRecord(Record):
    name: str
    cached: bool
    reason: str | None  # why it ran
    seconds: float
    basis: Artifact
    outputs: list[Artifact]
    warnings: list[str]


class Gate(Record):
    name: str
    limit: float
    value: float | None  # None if there was nothing to measure
    of: str | None  # the variable, rule or estimate that gave the value; never a domain or a unit
    passed: bool
    is_suppressed: bool = False  # whether the value comes from a suppressed estimate, and so could give it


class ResponseRate(Record):
    variable: str | None  # None for unit response
    eligible: int
    responded: int
    weighted_rate: float | None
    imputed_share: float | None


class ReplicationRecord(Record):
    method: str
    coefficients: list[float]


class Manifest(Record):
    format_version: int = FORMAT_VERSION
    run_id: str = Field(pattern=r"^[\w-]+$")
    name: str
    started: str
    status: Literal["running", "interrupted", "stopped", "failed", "gate_failed", "completed"] = "running"
    out: str
    spec: dict[str, Any]  # empty if it could not be read
    inputs: list[Artifact]
    rows: int | None = None  # of the data file
    unchanged_since: str | None = None  # the last completed run of this name that had the same data
    versions: dict[str, str]
    warnings: list[str] = Field(default_factory=list)
    faults: list[Fault] = Field(default_factory=list)
    response: list[ResponseRate] = Field(default_factory=list)
    gates: list[Gate] = Field(default_factory=list)
    replicates: ReplicationRecord | None = None
    stages: list[StageRecord] = Field(default_factory=list)
    checksum: str = ""  # of all the rest

    def sealed(self) -> Self:
        return self.model_copy(update={"checksum": checksum(self.model_dump(mode="json"))})

    @property
    def artifacts(self) -> dict[str, Artifact]:
        """The inputs and the stages' outputs, by name."""
        outputs = [artifact for stage in self.stages for artifact in stage.outputs]
        return {artifact.name: artifact for artifact in (*self.inputs, *outputs)}

    @property
    def data_inputs(self) -> list[Artifact]:
        """The files that the sample is made from."""
        return [artifact for artifact in self.inputs if artifact.name.partition(".")[0] == "data"]

    def stored(self) -> list[Artifact]:
        """Every file of the store that this run needs."""
        return [*self.artifacts.values(), *(stage.basis for stage in self.stages)]

    def stage(self, name: str) -> StageRecord | None:
        return next((stage for stage in self.stages if stage.name == name), None)
