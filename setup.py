"""Build the Cython kernels; all other metadata is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Fused multiply-add stays off so that a seed gives the same photons on every processor.
GCC_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
FLAGS = [] if sys.platform == "win32" else GCC_FLAGS

extensions = [
    Extension(f"momos._ext.{source.stem}", [source.as_posix()], extra_compile_args=FLAGS)
    for source in sorted(Path("momos/_ext").glob("*.pyx"))
]

setup(
    ext_modules=cythonize(extensions, build_dir="build"),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
