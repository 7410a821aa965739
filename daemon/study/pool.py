"""Runs indexed jobs in a process pool, whose workers exit on an error or with their parent."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Outcome = TypeVar("Outcome")

# A pool starts only if more work than this remains. Each worker takes about 1 s to import SciPy.
_MIN_POOL_WORK_SECONDS = 4.0
_CHUNK_SECONDS = 0.2  # The target duration of one task that is submitted to the pool.
_THREAD_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def map_in_parallel(job: Callable[[int], Outcome], count: int) -> Generator[Outcome, None, None]:
    """Yield job(0) to job(count - 1), in order. `job` must be picklable."""
    # The first jobs run in this process. Short work thus needs no pool, and an error that affects
    # every job is raised here.
    done_count, start_time, core_count = 0, time.perf_counter(), _count_usable_cores()
    while done_count < count:
        yield job(done_count)
        done_count += 1
        elapsed = time.perf_counter() - start_time
        if (
            core_count > 1
            and elapsed > _CHUNK_SECONDS
            and elapsed / done_count * (count - done_count) > _MIN_POOL_WORK_SECONDS
        ):
            chunk_size = max(1, int(_CHUNK_SECONDS * done_count / elapsed))
            yield from _map_in_pool(
                job, range(done_count, count), min(core_count, count - done_count), chunk_size
            )
            return


def _count_usable_cores() -> int:
    usable_cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(usable_cores) or os.cpu_count() or 1, 61)  # Windows allows at most 61 workers.


def _map_in_pool(
    job: Callable[[int], Outcome], indices: range, worker_count: int, chunk_size: int
) -> Iterator[Outcome]:
    existing_children = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(worker_count, context, _start_worker) as pool:
        try:
            with _apply_worker_settings():
                futures = [
                    pool.submit(_run_chunk, job, indices[start : start + chunk_size])
                    for start in range(0, len(indices), chunk_size)
                ]
            for future in futures:
                yield from future.result()
        except BaseException:
            # The executor's shutdown would wait for the running jobs, which can be long.
            for worker in set(multiprocessing.active_children()) - existing_children:
                worker.terminate()
            raise


def _run_chunk(job: Callable[[int], Outcome], indices: range) -> list[Outcome]:
    return [job(index) for index in indices]


@contextmanager
def _apply_worker_settings() -> Iterator[None]:
    """Make workers that start in this context single-threaded, and ignore SIGINT from the start."""
    added_variables = [name for name in _THREAD_LIMIT_VARIABLES if name not in os.environ]
    os.environ.update(dict.fromkeys(added_variables, "1"))
    is_main_thread = threading.current_thread() is threading.main_thread()
    previous_handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if is_main_thread else None
    try:
        yield
    finally:
        if is_main_thread:
            signal.signal(signal.SIGINT, previous_handler)
        for name in added_variables:
            del os.environ[name]


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
