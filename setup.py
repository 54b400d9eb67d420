"""Builds the extensions, one file on each core at a time, and only the files whose inputs have changed.

PYHFRAC_OPENMP=0 leaves out threads; PYHFRAC_CHECKS=1 keeps bounds checks and line numbers.
"""

import hashlib
import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from importlib.metadata import version
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError, PlatformError

PACKAGE = Path("pyhfrac")
SIMD_FOLDER = PACKAGE / "assembly" / "simd"
# The vector code of each extension, and the numbers of doubles in a vector for which each file is compiled. Where 8 is
# missing, most loops are too short for it.
SIMD_FILES = {
    "_assemble": {"hats.c": [8, 4, 2]},
    "_triangles": {"triangles/faces.c": [8, 4, 2]},
    "_cell_pairs": {"cell_pairs/pairs.c": [8, 4, 2], "solids/solids.c": [8, 4, 2], "radial/radial.c": [8, 4, 2]},
    "_potentials": {"radial/radial.c": [8, 4, 2]},
    "_blocks": {"radial/radial.c": [8, 4, 2]},
    "_means": {"short_range/double.c": [4, 2], "short_range/single.c": [4]},
}
WIDTHS = {str(SIMD_FOLDER / name): widths for files in SIMD_FILES.values() for name, widths in files.items()}
# Cython's code for memoryviews is compiled once, into this module, rather than into every extension.
SHARED_UTILITY = "pyhfrac._cyutility"

CHECKS = os.environ.get("PYHFRAC_CHECKS") == "1"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKS,
    "initializedcheck": CHECKS,
    "wraparound": False,
    "cdivision": True,
    "show_performance_hints": not CHECKS,
    "binding": False,  # Nothing inspects or pickles the extensions' functions and classes, and both cost much code.
    "auto_pickle": False,
}
FLAGS = [
    "-O3",
    "-fno-math-errno",
    "-ffp-contract=fast",
    "-Wno-uninitialized",  # Cython's prange warns falsely.
    "-g1" if CHECKS else "-g0",
]
# The flags for compiling and for linking. The second pair is Apple's.
OPENMP_FLAGS = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]

# An editable install gets a new temporary folder each time, so the intermediate files have their own.
CACHE = Path("build", f"{'checked' if CHECKS else 'native'}.{sysconfig.get_config_var('SOABI')}")


def fingerprint(settings: list[str], inputs: list[Path]) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    for path in inputs:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def update(target: Path, settings: list[str], inputs: Callable[[], list[Path]], make: Callable[[], object]) -> bool:
    """Calls `make` unless `target` was made with these settings from these inputs, and tells whether it did."""
    stamp = Path(f"{target}.sha256")
    if target.exists() and stamp.exists() and stamp.read_text() == fingerprint(settings, inputs()):
        return False
    target.parent.mkdir(parents=True, exist_ok=True)
    stamp.unlink(missing_ok=True)
    make()
    stamp.write_text(fingerprint(settings, inputs()))
    return True


def translate(name: str, source: str | None) -> Path:
    """The C file of a Cython module. The shared utility module has no source."""
    target = CACHE / f"{name if source else name.rpartition('.')[2]}.c"
    options = [f"--directive={directive}={value}" for directive, value in DIRECTIVES.items()]
    inputs = []
    if source is None:
        options += [f"--generate-shared={target}"]
    else:
        options += [f"--shared={SHARED_UTILITY}", f"--output-file={target}", source]
        inputs = [Path(source), *sorted(PACKAGE.rglob("*.pxd"))]
    make = partial(subprocess.run, [sys.executable, "-m", "cython", *options], check=True)
    update(target, [*options, version("cython"), version("scipy")], lambda: inputs, make)
    return target


def included_files(listing: Path) -> list[Path]:
    """The project's files in a compiler's list of dependencies. Python's own headers have absolute paths."""
    names = listing.read_text(errors="replace").split() if listing.exists() else []
    return [Path(name) for name in names if name.startswith((PACKAGE.name, "build")) and Path(name).is_file()]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ParallelBuild(build_ext):
    """Compiles the files of all extensions on all cores, with OpenMP if a small program compiles and links with it."""

    def build_extensions(self) -> None:
        self.openmp_compile_flags, openmp_link_flags = self.find_openmp()
        files = [
            (extension, source, width)
            for extension in self.extensions
            for source in extension.sources or [None]
            for width in WIDTHS.get(source, [0])
        ]
        # The vector code takes longest, so it goes first, and the short files fill the gaps at the end.
        files.sort(key=lambda file: -file[2])
        pool = ThreadPoolExecutor(int(self.parallel or cores()))
        try:
            jobs = {pool.submit(self.compile_file, *file): file for file in files}
            for count, job in enumerate(as_completed(jobs), 1):
                extension, source, _ = jobs[job]
                if job.result()[1]:
                    print(f"[{count}/{len(jobs)}] compiled {source or extension.name}", file=sys.stderr, flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
        self.compiler.force = True  # Its own test goes by the dates of files, and linking is quick.
        for extension in self.extensions:
            objects = [str(job.result()[0]) for job, (owner, *_) in jobs.items() if owner is extension]
            target = self.get_ext_fullpath(extension.name)
            self.compiler.link_shared_object(objects, target, extra_postargs=openmp_link_flags)

    def compile_file(self, extension: Extension, source: str | None, width: int) -> tuple[Path, bool]:
        """The object file, and whether it had to be compiled. Cython's files have the width 0."""
        c_file = Path(source) if width else translate(extension.name, source)
        folder = str(CACHE / f"width{width}")
        target = Path(self.compiler.object_filenames([str(c_file)], output_dir=folder)[0])
        listing = target.with_suffix(".d")
        flags = [*FLAGS, *self.openmp_compile_flags, *extension.extra_compile_args, "-MMD", "-MF", str(listing)]
        flags += [f"-DWIDTH={width}"] if width else []
        make = partial(
            self.compiler.compile, [str(c_file)], folder, include_dirs=extension.include_dirs, extra_postargs=flags
        )
        settings = [*self.compiler.compiler_so, *flags, sys.version]
        return target, update(target, settings, partial(included_files, listing), make)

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


def extension(source: Path) -> Extension:
    vector_code = [SIMD_FOLDER / name for name in SIMD_FILES.get(source.stem, [])]
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(path) for path in (source, *vector_code)],
        include_dirs=[str(source.parent), str(SIMD_FOLDER), str(PACKAGE / "_support")],
    )


if sys.platform in ("win32", "cygwin"):
    raise PlatformError("pyhfrac does not run on Windows, with any compiler; install it within WSL")

setup(
    ext_modules=[
        Extension(SHARED_UTILITY, [], extra_compile_args=["-O1"]),
        *map(extension, sorted(PACKAGE.rglob("*.pyx"))),
    ],
    cmdclass={"build_ext": ParallelBuild},
)
