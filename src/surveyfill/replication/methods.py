"""The replicate methods, by their name in the spec."""

from collections.abc import Callable
from typing import Any

from surveyfill.errors import Warn
from surveyfill.replication.design import SampleDesign
from surveyfill.replication.jackknife import jackknife
from surveyfill.replication.replicates import Replicates

METHODS: dict[str, Callable[[Any, SampleDesign, int, Warn], Replicates]] = {"jackknife": jackknife}
