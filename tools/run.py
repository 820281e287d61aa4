"""Install gcmr from this checkout into a virtual environment of its own, and run one task.

Usage: python3 tools/run.py TASK [PYTEST ARGUMENTS]

example   print the summaries of the polio and epilepsy fits
test      run the tests with the newest dependencies
oldest    run them with the oldest that pyproject.toml allows
sanitize  run those of the kernels under AddressSanitizer and UBSan (Linux, GCC)
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TEST_TOOLS = ["hypothesis", "jinja2", "mpmath", "pytest", "pytest-xdist"]
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer"
KERNEL_TESTS = ["gaussian", "marginals", "correlations", "likelihoods", "bayes"]


def run(*command, cwd, **environment):
    # We install without bytecode, so each process would otherwise compile all that it imports.
    environment["PYTHONDONTWRITEBYTECODE"] = ""
    status = subprocess.call(list(map(str, command)), cwd=cwd, env=os.environ | environment)
    if status:
        sys.exit(status)


def install(task, extras="", others=(), **environment):
    """The Python of the task's environment, with a fresh build of the checkout installed."""
    folder = ROOT / f".venv-{task}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    # Building from a copy keeps one task's compiler flags out of another's objects.
    with tempfile.TemporaryDirectory() as copy:
        source = shutil.copytree(
            ROOT,
            Path(copy, "source"),
            ignore=shutil.ignore_patterns(".*", "build", "docs", "*.so", "*.pyd"),
        )
        print(f"Installing into {folder.name}, which takes a few minutes.", flush=True)
        run(
            python,
            "-m",
            "pip",
            "install",
            "--disable-pip-version-check",
            "--no-compile",  # Compiling every module of every dependency takes minutes.
            f".{extras}",
            *others,
            cwd=source,
            **environment,
        )
    return python


def pytest(python, *arguments, **environment):
    # Outside the root, where the uncompiled gcmr/ would shadow the installed one.
    run(
        python,
        "-m",
        "pytest",
        "-q",
        "-n",
        "auto",
        "--maxprocesses",
        "4",
        *arguments,
        cwd=ROOT / "tests",
        OMP_NUM_THREADS="1",  # Each core already has a worker.
        OPENBLAS_NUM_THREADS="1",
        **environment,
    )


def main(task="", *arguments):
    if task == "example":
        run(install(task), ROOT / "examples" / "first_fits.py", cwd=ROOT / "examples")
    elif task == "test":
        pytest(install(task, "[test]"), *arguments)
    elif task == "oldest":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        pins = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
        pytest(install(task, "", pins + TEST_TOOLS), *arguments)
    elif task == "sanitize":
        python = install(task, "", TEST_TOOLS, CC="gcc", CFLAGS=SANITIZERS, LDFLAGS=SANITIZERS)
        # Python itself is not instrumented, so the runtime must be loaded before it.
        preload = [
            subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
            for name in ("libasan.so", "libstdc++.so")
        ]
        pytest(
            python,
            *(arguments or KERNEL_TESTS),
            LD_PRELOAD=" ".join(preload),
            ASAN_OPTIONS="detect_leaks=0",
        )
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
