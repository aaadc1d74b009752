"""Spreading a job over this process's threads and devices."""

from __future__ import annotations

import concurrent.futures
import contextvars
import itertools
import queue
from collections.abc import Generator, Sequence
from typing import Any, TypeAlias

from ..compute import backend
from .records import Arrays
from .runner import Chunk, Examined, Outline, Piece, Runner
from .sharing import Job

Finished: TypeAlias = Generator[tuple[Piece, Arrays], None, None]


class Here:
    """Its `threads` is how many chunks can run at once, and `run` gives the pieces as they finish."""

    def __init__(self, job: Job, threads: int | None) -> None:
        self._runner = Runner(job)
        self.threads = threads or backend.current().threads(len(self._runner.devices))

    def outlines(self, with_digests: bool) -> list[Outline]:
        return self._runner.outlines(with_digests)

    def examine(self) -> list[Examined]:
        """Meanwhile another thread runs one replicate, which compiles the program."""
        runner = self._runner
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            first = pool.submit(contextvars.copy_context().run, runner.run, [Piece(0, range(1))], runner.devices[0])
            examined = [runner.examine(scenario) for scenario in range(len(runner.job.designs))]
            first.result()
        return examined

    def run(self, chunks: Sequence[Chunk]) -> Finished:
        idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in itertools.islice(itertools.cycle(self._runner.devices), self.threads):
            idle.put(device)

        def on_an_idle_device(chunk: Chunk) -> list[tuple[Piece, Arrays]]:
            device = idle.get()
            try:
                return list(zip(chunk, self._runner.run(chunk, device), strict=True))
            finally:
                idle.put(device)

        waiting = iter(chunks)
        with concurrent.futures.ThreadPoolExecutor(self.threads) as pool:

            def started(count: int) -> set[concurrent.futures.Future[Any]]:
                some = itertools.islice(waiting, count)
                return {pool.submit(contextvars.copy_context().run, on_an_idle_device, chunk) for chunk in some}

            # Only a few chunks are ever in flight, so that memory stays flat and an interrupt is prompt.
            running = started(self.threads)
            while running:
                done, running = concurrent.futures.wait(running, return_when=concurrent.futures.FIRST_COMPLETED)
                running |= started(len(done))
                for future in done:
                    yield from future.result()
