"""Builds the compiled kernels, with OpenMP where the compiler has it."""

import os
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

# The last two flags change no result: they only drop errno and floating-point traps.
COMPILE_FLAGS = ["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"]
DECLARATIONS = ["cbma/_native/vector/ops.h", "cbma/_native/vector/exact/types.h"]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        compile_flags, link_flags = self.openmp_flags()
        # Every module gets the flags, so no move or rename can cost the kernels their threads.
        for extension in self.extensions:
            extension.extra_compile_args = [*extension.extra_compile_args, *compile_flags]
            extension.extra_link_args = link_flags
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        """The first compiler and linker flags that build an OpenMP program, or none."""
        candidates = [(["-fopenmp"], ["-fopenmp"])]
        if sys.platform == "darwin":
            # Homebrew keeps libomp off the compiler's paths: on Apple's processors, and on Intel's.
            for root in ("/opt/homebrew/opt/libomp", "/usr/local/opt/libomp"):
                compile_flags = ["-Xpreprocessor", "-fopenmp", f"-I{root}/include"]
                candidates.append((compile_flags, [f"-L{root}/lib", "-lomp"]))
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            for compile_flags, link_flags in candidates:
                try:
                    objects = self.compiler.compile(
                        [str(source)], output_dir=folder, extra_postargs=compile_flags
                    )
                    self.compiler.link_executable(
                        objects, "probe", output_dir=folder, extra_postargs=link_flags
                    )
                except (CompileError, LinkError):
                    continue
                return compile_flags, link_flags
        print("cbma: the compiler has no OpenMP; the kernels will use one thread", file=sys.stderr)
        return [], []


def vector_files(pattern: str) -> list[str]:
    return sorted(str(path) for path in Path("cbma/_native/vector").rglob(pattern))


extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [str(source), *(vector_files("*.c") if source.stem == "simd" else [])],
        include_dirs=["cbma/_native"],
        # Only simd has the routines. The other modules see their declarations.
        depends=vector_files("*.h") if source.stem == "simd" else DECLARATIONS,
        extra_compile_args=COMPILE_FLAGS,
    )
    for source in sorted(Path("cbma").rglob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
    "auto_pickle": False,
}
# One copy of Cython's memoryview code, not one in each module, halves the time to build.
runtime = Extension(
    "cbma._cyutility", ["build/cython/cbma/_cyutility.c"], extra_compile_args=["-O1"]
)
Path("build/cython/cbma").mkdir(parents=True, exist_ok=True)
setup(
    ext_modules=cythonize(
        [*extensions, runtime],
        compiler_directives=directives,
        build_dir="build/cython",
        shared_utility_qualified_name=runtime.name,
    ),
    cmdclass={"build_ext": BuildKernels},
)
