"""Long work: its progress, and independent jobs through joblib on whichever backend is active."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 1.0
_LONG_FIT_SECONDS = {True: 10.0, False: 30.0}  # on a terminal or in a notebook, and in a log


def _is_watched() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def progress_bar(total: int, description: str, shown: bool) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total, desc=description, disable=not (shown and _is_watched()), delay=_QUIET_SECONDS
    )


class _Passes:
    """Counts a fit's passes over the data, and shows them once the fit has proved long."""

    def __init__(self) -> None:
        self.start, self.count = time.monotonic(), 0
        self.bar: Any = None

    def add(self) -> None:
        self.count += 1
        if self.bar is not None:
            self.bar.update()
        elif time.monotonic() - self.start > _LONG_FIT_SECONDS[_is_watched()]:
            from tqdm import tqdm

            interval = 0.5 if _is_watched() else 30
            self.bar = tqdm(
                desc="Fitting",
                unit=" passes",
                initial=self.count,
                mininterval=interval,
                maxinterval=60,
            )


_passes: ContextVar[_Passes | None] = ContextVar("passes", default=None)


@contextmanager
def showing_passes(shown: bool) -> Iterator[None]:
    passes = _Passes()
    token = _passes.set(passes if shown else None)
    try:
        yield
    finally:
        _passes.reset(token)
        if passes.bar is not None:
            passes.bar.close()


def count_pass() -> None:
    if passes := _passes.get():
        passes.add()


def own_threads(n_jobs: int | None, n_threads: int) -> int:
    """Threads for each job: one when the jobs already fill the cores."""
    from joblib import effective_n_jobs

    return n_threads if effective_n_jobs(n_jobs) == 1 else 1


def _run_batch(function: Callable[[Any], Any], batch: Sequence[Any]) -> list[Any]:
    return [function(item) for item in batch]


def run_jobs(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    n_jobs: int | None,
    description: str,
    progress: bool,
) -> list[Any]:
    """Results in the order of the items. Batches spare sending the model with each one."""
    from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
    from joblib.parallel import get_active_backend

    # The multiprocessing backend has only the plain pickler, and returns all results at the end.
    function = wrap_non_picklable_objects(function, keep_wrapper=False)
    form = "generator" if get_active_backend()[0].supports_return_generator else "list"
    size = min(max(len(items) // (8 * effective_n_jobs(n_jobs)), 1), 10)
    batches = (
        delayed(_run_batch)(function, items[at : at + size]) for at in range(0, len(items), size)
    )
    results: list[Any] = []
    with progress_bar(len(items), description, progress) as bar:
        for done in Parallel(n_jobs, return_as=form)(batches):
            results += done
            bar.update(len(done))
    return results
