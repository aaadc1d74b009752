"""Spreading a job over a Dask cluster.

The client never starts JAX: on a machine with a GPU, that would take most of the GPU's memory from a worker.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import queue
import threading
import uuid
from collections.abc import Generator, Iterator, Sequence
from typing import Any, TypeAlias

from ..base.errors import InputError, warn
from ..compute.compilation import Recent
from .executors import Finished, Here
from .runner import Chunk, Examined, Outline, Runner
from .sharing import Job

WAITING = "The Dask cluster has no workers"
PATIENCE = 5.0  # seconds without a result, after which the cluster is asked whether it has any workers
_on_this_worker: Recent[Runner] = Recent(4)


class OnCluster:
    """Dask runs a lost worker's chunks again elsewhere, and they come out the same."""

    def __init__(self, job: Job, threads: int | None, client: Any, checkpoint: Any) -> None:
        try:
            import distributed
        except ImportError:
            distributed = None  # type: ignore[assignment]
        if distributed is None or not isinstance(client, distributed.Client):
            raise InputError(
                'client must be a dask.distributed.Client. To install Dask: pip install "dask[distributed]"'
            )
        self._client, self._threads, self._scenarios, self._name = client, threads, len(job.designs), uuid.uuid4().hex
        self._safety = (
            "Without checkpoint=, the finished replicates last only as long as this call."
            if checkpoint is None
            else f"The finished replicates are safe in {checkpoint}, and the same call will resume from them."
        )
        with self._explaining_a_lost_scheduler():
            # As a task, the job is sent once and can be made again if the worker that holds it is lost.
            self._job = client.submit(_unwrapped, _Sealed(job), key=f"jaxplat-job-{self._name}")

    @property
    def threads(self) -> int:
        with self._explaining_a_lost_scheduler():
            return self._threads or max(sum(self._client.nthreads().values()), 1)

    def outlines(self, with_digests: bool) -> list[Outline]:
        """A worker makes them, so the chunks are sized for its device."""
        return dict(self._map("outlines", [with_digests]))[0]

    def examine(self) -> list[Examined]:
        found = dict(self._map("examine", range(self._scenarios)))
        return [found[scenario] for scenario in range(self._scenarios)]

    def run(self, chunks: Sequence[Chunk]) -> Finished:
        with contextlib.closing(self._map("run", chunks)) as finished:
            for i, records in finished:
                yield from zip(chunks[i], records, strict=True)

    def _map(self, method: str, arguments: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
        """Call a method of the workers' `Runner`s on each argument, and give the results as they come."""
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending, batch = {}, uuid.uuid4().hex
        with self._explaining_a_lost_scheduler():
            try:
                for i, argument in enumerate(arguments):
                    call = (_on_worker, self._name, self._job, method, _Sealed(argument))
                    future = self._client.submit(*call, key=f"jaxplat-{method}-{batch}-{i}")
                    pending[future] = i
                    future.add_done_callback(done.put)
                while pending:
                    future = self._next(done)
                    yield pending.pop(future), future.result()
                    future.release()
            finally:
                if pending and self._client.status == "running":
                    self._client.cancel(list(pending))

    def _next(self, done: queue.SimpleQueue[Any]) -> Any:
        warned = False
        while True:
            with contextlib.suppress(queue.Empty):
                return done.get(timeout=PATIENCE)
            if self._client.status != "running":
                raise ConnectionError
            if not warned and not self._client.nthreads():
                warn(f"{WAITING}, so the simulation is waiting for one to join. {self._safety}")
                warned = True

    @contextlib.contextmanager
    def _explaining_a_lost_scheduler(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Dask has several errors for it, some of them plain.
            if self._client.status == "running" and not isinstance(error, concurrent.futures.CancelledError):
                raise
            raise InputError(f"The Dask scheduler has closed, or cancelled the simulation. {self._safety}") from error


Executor: TypeAlias = Here | OnCluster


class _Sealed:
    """Keeps Dask from looking inside an argument for tasks of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrapped(sealed: _Sealed) -> Any:
    return sealed.value


def _on_worker(name: str, job: Job, method: str, argument: _Sealed) -> Any:
    try:
        runner = _on_this_worker.get(name, lambda: Runner(job))
        device = [runner.devices[threading.get_native_id() % len(runner.devices)]] * (method == "run")
        return getattr(runner, method)(argument.value, *device)
    except InputError as error:
        message = str(error)
    raise InputError(message)  # Its cause may be one of JAX's errors, which hold tracers and cannot be sent.
