"""What a stage is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl

from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.needs import Needs, Tables
from surveyfill.schemas.spec import Spec


@dataclass(frozen=True)
class Stage:
    name: str
    # From the spec, and the variables that its weighting uses.
    needs: Callable[[Spec, set[str]], Needs]
    compute: Callable[[Inputs], Tables]


@dataclass(frozen=True)
class SplitStage:
    """A stage whose work falls into blocks that can be computed anywhere, in any order."""

    name: str
    needs: Callable[[Spec, set[str]], Needs]
    count: Callable[[Inputs], int]
    block: Callable[[Inputs, int], pl.DataFrame]
    combine: Callable[[Inputs, Sequence[pl.DataFrame]], Tables]

    def compute(self, inputs: Inputs) -> Tables:
        return self.combine(inputs, [self.block(inputs, index) for index in range(self.count(inputs))])
