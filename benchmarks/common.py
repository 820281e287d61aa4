"""Timing and printing for the benchmarks. Importing it puts the tests' helpers on the path."""

import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "tests"))

ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def timed(function, repeats=5):
    """The median of the seconds that ``function`` takes, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[repeats // 2], result


def print_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}\n")


def print_table(rows):
    import pandas as pd

    print(
        pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format),
        end="\n\n",
        flush=True,
    )


def data_folder():
    """The folder that GCMR_DATA names, with tables that we may not distribute; or None."""
    return Path(os.environ["GCMR_DATA"]) if os.environ.get("GCMR_DATA") else None


def r_version_of(package):
    """The version of an R package, or None if it or R is not installed."""
    if not shutil.which("Rscript"):
        return None
    code = f'cat(as.character(packageVersion("{package}")))'
    found = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=False)
    return found.stdout if found.returncode == 0 else None


def run_r(*arguments, script="peers.R"):
    """Run a script on one thread, and return the numbers on each line of its report."""
    command = ["Rscript", str(HERE / script), *map(str, arguments)]
    output = subprocess.run(
        command, capture_output=True, text=True, check=True, env=ONE_THREAD
    ).stdout
    lines = [line.split()[1:] for line in output.splitlines() if line.startswith("report ")]
    return {
        name: [float(value.replace("NA", "nan")) for value in values] for name, *values in lines
    }
