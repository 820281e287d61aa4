"""Independent jobs through joblib, on whichever backend is active."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

_QUIET_SECONDS = 1.0


def progress_bar(total: int, description: str, shown: bool) -> Any:
    from tqdm import tqdm

    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_watched = is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    return tqdm(
        total=total, desc=description, disable=not (shown and is_watched), delay=_QUIET_SECONDS
    )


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
    from joblib import Parallel, delayed, effective_n_jobs

    size = min(max(len(items) // (8 * effective_n_jobs(n_jobs)), 1), 10)
    batches = (
        delayed(_run_batch)(function, items[at : at + size]) for at in range(0, len(items), size)
    )
    results: list[Any] = []
    with progress_bar(len(items), description, progress) as bar:
        for done in Parallel(n_jobs, return_as="generator")(batches):
            results += done
            bar.update(len(done))
    return results
