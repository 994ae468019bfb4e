"""Compile the kernels in _core/ as fishpower._core.

FISHPOWER_OPENMP=0 builds without OpenMP; FISHPOWER_BOUNDSCHECK=1 checks every typed index.
"""

import os
import tempfile
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

CHECKED = os.environ.get("FISHPOWER_BOUNDSCHECK") == "1"
BUILD_DIR = "build/checked" if CHECKED else "build/plain"
SHARED = "fishpower._core._shared"
# No floating-point trap is ever enabled, and only with that promise is a choice of values vectorised.
GCC_FLAGS = ["-O3", "-g0", "-fno-trapping-math"]
DIRECTIVES = {"language_level": 3, "boundscheck": CHECKED, "initializedcheck": CHECKED}
DIRECTIVES |= {"wraparound": False, "cdivision": True}


class BuildKernels(build_ext):
    def accepts(self, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text("#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n")
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=compile_flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=link_flags)
            except CCompilerError:
                return False
        return True

    def build_extensions(self) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        openmp = (["/openmp"], []) if msvc else (["-fopenmp"], ["-fopenmp"])
        if os.environ.get("FISHPOWER_OPENMP") == "0" or not self.accepts(*openmp):
            openmp = ([], [])
        for extension in self.extensions:
            extension.extra_compile_args += (["/O2"] if msvc else GCC_FLAGS) + openmp[0]
            extension.extra_link_args += openmp[1]
        # Set here, since an editable install forgets the options that setup() gives this command.
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


kernels = [
    Extension(
        ".".join(["fishpower", *path.with_suffix("").parts]),
        [path.as_posix()],
        include_dirs=["_core", path.parent.as_posix(), numpy.get_include()],
        depends=[header.as_posix() for folder in path.parents[:2] for header in folder.glob("*.h")],
    )
    for path in sorted(Path("_core").glob("*/*.pyx"))
]
# Cython's support code for typed views is most of each kernel's C. Sharing it halves the build.
kernels.append(Extension(SHARED, [f"{BUILD_DIR}/_shared.c"]))
os.makedirs(BUILD_DIR, exist_ok=True)
setup(
    packages=find_packages(include=["fishpower*"]),
    package_data={"": ["py.typed", "*.pyi"]},
    ext_modules=cythonize(
        kernels,
        build_dir=BUILD_DIR,
        shared_utility_qualified_name=SHARED,
        include_path=["_core"],
        compiler_directives=DIRECTIVES,
    ),
    cmdclass={"build_ext": BuildKernels},
)
