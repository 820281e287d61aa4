"""Build the compiled kernels. The metadata is in pyproject.toml."""

import gc
import tempfile
from functools import cache
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

NATIVE = Path("gcmr/_kernels/native")
# Cython writes this module, so that the code of memory views is compiled once and not for each.
SHARED = "gcmr._kernels._shared"

# These let loops with sqrt and selects vectorise. Unlike -ffast-math they keep infinities and NaN.
UNIX_FLAGS = ["-O2", "-g0", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
# Each is given if the compiler knows it. -O3 would unroll whole tiles, in thrice the time.
VECTORS = ["-ftree-vectorize", "-fvect-cost-model=dynamic"]
UNROLLED = ["-funroll-loops", "--param=max-unroll-times=2", "--param=max-completely-peel-times=4"]
# Most of a Cython module is branching code around calls of Python, on which these passes are slow.
# The modules that have LEAN run as fast without them.
SKIPPED = ["thread-jumps", "crossjumping", "tree-tail-merge", "gcse", "schedule-insns2"]
LEAN = [f"-fno-{name}" for name in SKIPPED]
# Cython's shortcuts through Python's internals, which no loop of ours takes.
PLAIN_CALLS = ["USE_DICT_VERSIONS", "UNPACK_METHODS", "CLINE_IN_TRACEBACK"]
ALWAYS_INLINE = "-DCYTHON_INLINE=inline __attribute__((always_inline))"
EXTRA_FLAGS = {
    # -fopenmp-simd only lets sums that are marked so be reordered, and links no library.
    "gcmr._ghk": [*VECTORS, *UNROLLED, "-fopenmp-simd", *LEAN],
    SHARED: ["-O1"],
    "gcmr._kernels._ancestry": LEAN,
    "gcmr._kernels._dense": VECTORS + LEAN,
    "gcmr._kernels._ep": VECTORS + LEAN,
    "gcmr._kernels._gibbs": VECTORS + LEAN,
    "gcmr._kernels._sparse": ["-O3", *LEAN],
    # So that the recursions are specialised for each small order.
    "gcmr._kernels._statespace": ["-O3", "-falign-loops=32", *LEAN, ALWAYS_INLINE],
}
# GCC would turn loops that fill or copy a tile into string instructions, which are slow to start.
NO_STRINGS = "-fno-tree-loop-distribute-patterns"


class BuildWithFlags(build_ext):
    def knows(self, flag):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "empty.c")
            source.write_text("int empty;")
            try:
                self.compiler.compile([str(source)], folder, extra_postargs=["-Werror", flag])
            except CompileError:
                return False
        return True

    def build_extensions(self):
        if self.compiler.compiler_type != "msvc":
            knows = cache(self.knows)
            for module in self.extensions:
                extra = filter(knows, [NO_STRINGS, *EXTRA_FLAGS.get(module.name, [])])
                module.extra_compile_args = [*UNIX_FLAGS, *extra]
        super().build_extensions()


def extension(name, *c_sources):
    return Extension(
        f"gcmr.{name}",
        [
            f"gcmr/{name.replace('.', '/')}.pyx",
            *((NATIVE / source).as_posix() for source in c_sources),
        ],
        include_dirs=[str(NATIVE)],
        depends=sorted(header.as_posix() for header in NATIVE.glob("*.h")),
        # Cython's own complex type: inlined everywhere, and MSVC has no C99 complex.
        define_macros=[(f"CYTHON_{name}", "0") for name in ("CCOMPLEX", *PLAIN_CALLS)],
    )


gc.disable()  # Cython's trees are no garbage, and scanning them takes a fifth of its time
setup(
    cmdclass={"build_ext": BuildWithFlags},
    options={"build_ext": {"parallel": 2}},
    ext_modules=cythonize(
        [
            extension("_ghk", "kernels.c", "avx2.c", "avx512.c"),
            Extension(SHARED, [f"{SHARED.replace('.', '/')}.c"]),
            extension("_kernels._ep"),
            extension("_kernels._statespace"),
            extension("_kernels._dense"),
            extension("_kernels._sparse"),
            extension("_kernels._gibbs"),
            extension("_kernels._gamma"),
            extension("_kernels._ancestry"),
        ],
        build_dir="build",
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "binding": False,
            "optimize.unpack_method_calls": False,
            "auto_pickle": False,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
        },
    ),
)
