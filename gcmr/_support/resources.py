"""Threads, memory and random streams: how much of the machine a fit may use."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ContextDecorator, contextmanager, suppress
from functools import cache
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from .types import Seed

GIB = 2**30
DEFAULT_SEED = 20120817
_ROWS_AT_ONCE = 12_500


def fresh_generator(rng: Seed) -> np.random.Generator:
    """For the draws that users ask for. As in NumPy, None gives new ones at every call."""
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31, size=4))
    return np.random.default_rng(rng)


def generator(rng: Seed) -> np.random.Generator:
    """For the draws inside an estimate or a test. None is a fixed seed, so that they repeat."""
    return fresh_generator(DEFAULT_SEED if rng is None else rng)


@cache
def keep_freed_memory() -> None:
    """Until glibc has seen a block this large freed, it returns each pass's arrays to the system.

    Faulting them in again costs a fit up to a tenth. The block's pages are never touched.
    """
    np.empty(2**21)


def default_threads() -> int:
    """The usable cores, unless OMP_NUM_THREADS says fewer, as in joblib's and Dask's workers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else 8))


def even_cuts(n_rows: int, most: int | None = None) -> list[int]:
    """The edges of equal batches that stay in cache, and whose number suits threads."""
    most = most or _ROWS_AT_ONCE
    count = 2 * -(-n_rows // (2 * most)) if n_rows > most else 1
    return [n_rows * at // count for at in range(count + 1)]


@cache
def default_memory_limit() -> float:
    """Half of the machine's or the container's memory in GiB, or 8 where that is unknown."""
    if not hasattr(os, "sysconf"):
        return 8.0
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):  # no control group, or one whose limit is "max"
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 2 / GIB


class _ThisThread(threading.local):
    is_abandoned = threading.Event()  # which is never set, unless `interruptibly` made the thread
    pools: dict[int, ThreadPoolExecutor] | None = None  # by their size, inside `kept_workers`


_this_thread = _ThisThread()


@contextmanager
def kept_workers() -> Iterator[dict[int, ThreadPoolExecutor]]:
    """Inside, `workers` reuse their threads. They end with the block, so a fork finds none."""
    if _this_thread.pools is not None:
        yield _this_thread.pools
        return
    pools: dict[int, ThreadPoolExecutor] = {}
    _this_thread.pools = pools
    try:
        yield pools
    finally:
        _this_thread.pools = None
        for pool in pools.values():
            pool.shutdown(cancel_futures=True)


@contextmanager
def workers(n_threads: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """An ordered ``map`` over threads, none of whose tasks outlasts the block."""
    if n_threads <= 1:
        yield map
        return
    errors = np.geterr()
    pending: set[Future[Any]] = set()

    def results(futures: deque[Future[Any]]) -> Iterator[Any]:
        while futures:
            result = futures[0].result()
            pending.remove(futures.popleft())
            yield result

    def threaded_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        futures: deque[Future[Any]] = deque()
        for item in items:
            futures.append(pools[n_threads].submit(np.errstate(**errors)(function), item))
            pending.add(futures[-1])
        return results(futures)

    with kept_workers() as pools:
        if n_threads not in pools:
            pools[n_threads] = ThreadPoolExecutor(n_threads)
        try:
            yield threaded_map
        finally:
            wait([future for future in pending if not future.cancel()])


def interruptibly(function: Callable[[], Any]) -> Any:
    """Call it in another thread, so that this one takes Ctrl-C during a library's long call."""
    is_abandoned, errors = threading.Event(), np.geterr()

    def run() -> Any:
        _this_thread.is_abandoned = is_abandoned
        return np.errstate(**errors)(function)()

    pool = ThreadPoolExecutor(1)
    try:
        future = pool.submit(run)
        while not wait([future], 0.1).done:  # on Windows an endless wait takes no signal
            pass
        return future.result()
    finally:
        is_abandoned.set()
        pool.shutdown(wait=False)


def stop_if_abandoned() -> None:
    """End the work of `interruptibly` once nobody waits for it."""
    if _this_thread.is_abandoned.is_set():
        raise KeyboardInterrupt


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(counts: Iterable[int]) -> None:
    for library, count in zip(_blas_libraries(), counts, strict=False):
        library.set_num_threads(count)
        # Newer threadpoolctl would otherwise let no other Python thread undo this.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread while any Python thread is inside the block.

    NumPy and SciPy each bring a BLAS whose idle threads spin. On small matrices they slow each
    other, and our own threads, several times over. One thread also fixes the order of its sums.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.before = [library.get_num_threads() for library in _blas_libraries()]
                _set_blas_threads(repeat(1))
            self.users += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                _set_blas_threads(self.before)


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)
