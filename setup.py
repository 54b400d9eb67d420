"""Builds the extensions. PYHFRAC_OPENMP=0 leaves out threads; PYHFRAC_CHECKS=1 keeps bounds checks and line numbers."""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

PACKAGE = Path("pyhfrac")
KERNELS = {"_assemble": "kernels/*.c", "_triangles": "kernels/triangles/*.c"}
CHECKS = os.environ.get("PYHFRAC_CHECKS") == "1"
FLAGS = ["-O3", "-fno-math-errno", "-ffp-contract=fast", "-Wno-uninitialized"]  # Cython's prange warns falsely
FLAGS += ["-g1" if CHECKS else "-g0"]
OPENMP_FLAGS = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]  # the second is Apple's


class BuildWithOpenMP(build_ext):
    """Uses OpenMP if a small program compiles and links with it."""

    def find_openmp(self) -> tuple[list[str], list[str]]:
        for compile_flags, link_flags in OPENMP_FLAGS if os.environ.get("PYHFRAC_OPENMP") != "0" else []:
            with tempfile.TemporaryDirectory() as folder:
                source = Path(folder, "probe.c")
                source.write_text("#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n")
                try:
                    objects = self.compiler.compile([str(source)], output_dir=folder, extra_postargs=compile_flags)
                    self.compiler.link_executable(objects, "probe", output_dir=folder, extra_postargs=link_flags)
                except (CompileError, LinkError):
                    continue
            return compile_flags, link_flags
        self.warn("building without OpenMP: pyhfrac will use one thread")
        return [], []

    def build_extensions(self) -> None:
        compile_flags, link_flags = self.find_openmp()
        for extension in self.extensions:
            extension.extra_compile_args = [*FLAGS, *compile_flags]
            extension.extra_link_args = link_flags
        super().build_extensions()


def extension(source: Path) -> Extension:
    kernels = sorted(PACKAGE.glob(KERNELS[source.stem])) if source.stem in KERNELS else []
    shared = "matrix" if {"matrix", "iteration"} & set(source.parts) else "kernels"
    headers = {*PACKAGE.glob(f"{shared}/**/*.h"), *source.parent.glob("*.h"), PACKAGE / "matrix" / "lanes.h"}
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(path) for path in (source, *kernels)],
        include_dirs=[str(source.parent), str(PACKAGE / "kernels")],
        depends=[str(path) for path in sorted(headers)],
    )


setup(
    ext_modules=cythonize(
        [extension(source) for source in sorted(PACKAGE.rglob("*.pyx"))],
        build_dir="build/checked" if CHECKS else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKS,
            "initializedcheck": CHECKS,
            "wraparound": False,
            "cdivision": True,
            "show_performance_hints": not CHECKS,
        },
    ),
    cmdclass={"build_ext": BuildWithOpenMP},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
