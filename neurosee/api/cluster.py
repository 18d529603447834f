"""A sweep's runs as jobs of submitit: on SLURM, or on its local executor to try a set-up."""

import inspect
import signal
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from exact.resources import allowed_cores
from neurosee.base.parsing import Settings
from neurosee.errors import InputError

Work = Callable[[Path, Settings], str | None]  # makes or resumes a run, and returns its error if it had one
CLUSTERS = ("slurm", "local")
_DEFAULTS = {"name": "neurosee", "timeout_min": 240, "cpus_per_task": 1}
_ARRAY = 1000  # SLURM's usual limit on the jobs in one
_SIGNAL_SPREAD, _LONGEST_GRACE = 1, 600  # seconds: between a job's processes, and until the next signal


class _Job:
    def __init__(self, work: Work) -> None:
        self._work = work

    def __call__(self, folder: Path, given: Settings) -> str | None:
        """SLURM pre-empts with SIGTERM, which ends the run. submitit queues it again on a later signal."""
        terminated = list[int]()
        before = signal.signal(signal.SIGTERM, lambda number, frame: terminated.append(number))
        try:
            if (error := self._work(folder, given)) is not None:
                time.sleep(_SIGNAL_SPREAD)
                time.sleep(_LONGEST_GRACE * bool(terminated))
            return error
        finally:
            signal.signal(signal.SIGTERM, before)

    def checkpoint(self, folder: Path, given: Settings) -> Any:
        """submitit asks this of a job that is pre-empted or out of time. Queued again, it resumes its run."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, folder, given)


class Cluster:
    """`parameters` are those of submitit's `AutoExecutor` and its `update_parameters`. Its logs go to `folder`."""

    def __init__(self, name: str, parameters: Mapping[str, Any], folder: Path, jobs: int | None) -> None:
        try:
            import submitit
        except ImportError:
            raise InputError("--cluster needs the submitit package: install neurosee's `slurm` extra") from None
        parameters = {key: value for key, value in parameters.items() if value is not None}
        if any(
            parameters.get(key, 1) != 1 for key in ("nodes", "tasks_per_node", "slurm_nodes", "slurm_ntasks_per_node")
        ):
            raise InputError("a run is one task on one node, so that only one process has its plant")
        self._local, self._folder = name == "local", folder
        self._batch = (jobs or allowed_cores()) if self._local else _ARRAY  # the local executor has no queue
        try:
            first = {key: parameters.pop(key) for key in parameters.keys() & _constructors_keys()}
            self._executor = submitit.AutoExecutor(folder, cluster=name, **first)
            self._executor.update_parameters(**_DEFAULTS | {"slurm_array_parallelism": jobs} | parameters)
        except (RuntimeError, NameError, AssertionError, ValueError, TypeError) as error:
            raise InputError(f"submitit refuses the cluster or its parameters: {_first_line(error)}") from None

    def run(self, work: Work, runs: Mapping[Path, Settings], ended: Callable[[Path, str | None], None]) -> None:
        """Wait for them all, and tell `ended` of each. Those still out are cancelled if the wait is broken off."""
        folders, out = list(runs), dict[Path, Any]()

        def collect() -> None:
            for folder, job in list(out.items()):
                try:
                    error = job.result()
                except Exception as failure:
                    error = f"job {job.job_id} failed, and its logs are in {self._folder}: {_first_line(failure)}"
                del out[folder]
                ended(folder, error)

        try:
            for begin in range(0, len(folders), self._batch):
                batch = folders[begin : begin + self._batch]
                out |= zip(batch, self._submit(work, batch, [runs[folder] for folder in batch]), strict=True)
                if self._local:
                    collect()
            collect()
        finally:
            for job in out.values():
                job.cancel(check=False)

    def _submit(self, work: Work, folders: list[Path], settings: list[Settings]) -> list[Any]:
        from submitit.core.utils import FailedJobError, FailedSubmissionError

        try:
            return list(self._executor.map_array(_Job(work), folders, settings))
        except (FailedJobError, FailedSubmissionError) as error:
            raise InputError(f"the cluster refuses the jobs: {_first_line(error)}") from None


def _constructors_keys() -> set[str]:
    """Such as slurm_max_num_timeout and slurm_python."""
    from submitit.core.plugins import get_executors

    taken = {name: inspect.signature(executor).parameters for name, executor in get_executors().items()}
    return {f"{name}_{key}" for name, keys in taken.items() for key in keys if key != "folder"}


def _first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
