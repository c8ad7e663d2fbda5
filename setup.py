"""Builds the Cython core. Everything else about the package is in pyproject.toml.

HYPERWEIR_CHECKED=1 builds with Cython's checks, AddressSanitizer and UBSan.
HYPERWEIR_ABI3=0 builds against the running interpreter's full API instead of the stable one.
"""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("core/hyperweir_core")
CHECKED = os.environ.get("HYPERWEIR_CHECKED") == "1"
ABI3 = os.environ.get("HYPERWEIR_ABI3") != "0"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
OPTIMISE = ["-O1", "-g", *SANITIZERS] if CHECKED else ["-O3", "-g0"]
JOBS = min(os.cpu_count() or 1, 4)

extensions = [
    Extension(
        f"hyperweir_core.{source.parent.name}.{source.stem}",
        [str(source)],
        include_dirs=[str(CORE / "base")],
        depends=[str(CORE / "base/simd.h")],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if ABI3 else [],
        py_limited_api=ABI3,
        libraries=["m"],
        extra_compile_args=["-fwrapv", "-fno-strict-aliasing", "-Wno-sign-compare", *OPTIMISE],
        extra_link_args=SANITIZERS if CHECKED else ["-s"],
    )
    for source in sorted(CORE.glob("*/*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        include_path=["core"],
        build_dir="build/cython-checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "binding": False,
            "auto_pickle": False,
        },
    ),
    options={
        "build_ext": {"parallel": JOBS},
        **({"bdist_wheel": {"py_limited_api": "cp311"}} if ABI3 else {}),
    },
)
