"""The earlier runs that a wave is compared with."""

from collections.abc import Callable, Iterator

from surveyfill.audit.stored_run import StoredRun
from surveyfill.errors import PassingError, ResourceError, counted
from surveyfill.flows.job import Job
from surveyfill.flows.recording import Attempt
from surveyfill.store.history import History
from surveyfill.store.records import Manifest
from surveyfill.summaries.quality_gates import WaveSize
from surveyfill.summaries.reporting import LastGood

_NOTABLE_CHANGE = 0.2


class Baseline:
    """The last completed run of a job's name. A rerun has none.

    A part of it that cannot be read is an error if a quality gate needs that part, and otherwise a warning.
    """

    def __init__(self, job: Job, attempt: Attempt) -> None:
        self._job, self._attempt = job, attempt
        completed = self._completed(lambda error: self._unread(error, "max_change", "max_size_change"))
        self.run = next((StoredRun(job.store, run) for run in completed), None)

    def compare_data(self) -> None:
        """Warn if the number of rows has changed much, and record the last run that had the same data."""
        attempt, data = self._attempt, self._job.manifest.data_inputs
        if (run := self.run) and (size := self.size()) and size.change > _NOTABLE_CHANGE:
            attempt.warn(
                f"The data file has {counted(size.rows, 'row')}, and that of the last good run, "
                f"{run.manifest.run_id}, had {size.earlier:,}. Check that it is the right file, and whole."
            )
        same = (run.run_id for run in self._completed(lambda _: None) if run.data_inputs == data)
        attempt.update(unchanged_since=next(same, None))

    def size(self) -> WaveSize | None:
        try:
            if self.run and (rows := self._attempt.manifest.rows) is not None:
                return WaveSize(rows, self.run.manifest.rows or self.run.count_rows())
        except ResourceError as error:
            self._unread(error, "max_size_change")
        return None

    def last_good(self) -> LastGood | None:
        spec, run = self._job.spec, self.run
        try:
            if run and (spec.gates.max_change is not None or spec.outputs.report):
                return LastGood(run.manifest.run_id, run.manifest.started, run.every_estimate)
        except ResourceError as error:
            self._unread(error, "max_change")
        return None

    def _completed(self, unread: Callable[[ResourceError], None]) -> Iterator[Manifest]:
        earlier = () if self._job.is_rerun else History(self._job.store).before(self._job.manifest, unread)
        return (run for run in earlier if run.status == "completed")

    def _unread(self, error: ResourceError, *gates: str) -> None:
        if isinstance(error, PassingError):
            raise error
        fault = error.faults[0]
        cause = f"what may be the last good run cannot be read ({fault.place}: {fault.cause})"
        for gate in gates:
            if getattr(self._job.spec.gates, gate) is not None:
                remedy = f"{fault.remedy} Or run once with --set gates.{gate}=null."
                raise ResourceError.at(f"gates.{gate}", cause, remedy) from None
        self._attempt.warn(f"This wave is not fully compared with the last, because {cause}. {fault.remedy}")
