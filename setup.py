"""Builds the Cython core. Everything else about the package is in pyproject.toml.

HYPERWEIR_CHECKED=1 builds with our invariants, Cython's checks, AddressSanitizer and UBSan.
HYPERWEIR_ABI3=0 builds against the running interpreter's full API instead of the stable one.
HYPERWEIR_JOBS sets how many modules are built at once. By default, the cores and the RAM decide.
"""

import multiprocessing
import os
import re
from itertools import count
from multiprocessing.connection import wait
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CORE = Path("core/hyperweir_core")
CHECKED = os.environ.get("HYPERWEIR_CHECKED") == "1"
ABI3 = os.environ.get("HYPERWEIR_ABI3") != "0"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
OPTIMISE = ["-O1", "-g", *SANITIZERS] if CHECKED else ["-O3", "-g0"]
MACROS = [("Py_LIMITED_API", "0x030B0000")] if ABI3 else []
MACROS += [("HYPERWEIR_CHECKED", "1")] if CHECKED else []
JOB_KIB = 250 << 10  # that Cython or the C compiler may take for one module
FREE_KIB = int(re.search(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())[1])
JOBS = int(
    os.environ.get("HYPERWEIR_JOBS") or max(min(os.cpu_count() or 1, 4, FREE_KIB // JOB_KIB), 1)
)

extensions = [
    Extension(
        f"hyperweir_core.{source.parent.name}.{source.stem}",
        [str(source)],
        include_dirs=[str(CORE / "base")],
        depends=[str(CORE / "base/simd.h")],
        define_macros=MACROS,
        py_limited_api=ABI3,
        libraries=["m"],
        extra_compile_args=["-fwrapv", "-fno-strict-aliasing", "-Wno-sign-compare", *OPTIMISE],
        extra_link_args=SANITIZERS if CHECKED else ["-s"],
    )
    for source in sorted(CORE.glob("*/*.pyx"))
]


def translated(modules: list[Extension], quiet: bool = False) -> list[Extension]:
    """Translates to C those that have changed."""
    return cythonize(
        modules,
        quiet=quiet,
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
    )


def translate_apart(modules: list[Extension]) -> None:
    """Each gets a process of its own, since Cython frees little of what a module took."""
    running = {}
    for number, module in enumerate(modules, 1):
        print(f"[{number}/{len(modules)}] translating {module.name}", flush=True)
        process = multiprocessing.get_context("fork").Process(
            target=translated, args=([module], True)
        )
        process.start()
        running[process.sentinel] = process
        while len(running) >= (JOBS if number < len(modules) else 1):
            process = running.pop(wait(running)[0])
            process.join()
            if process.exitcode:
                raise SystemExit("Cython has failed")


class Build(build_ext):
    """Translates and compiles the modules, and counts them as it goes."""

    def run(self) -> None:
        if self.inplace:  # pip would name a temporary folder, and all would be compiled each time
            self.build_lib = "build/inplace"
        translate_apart(extensions)
        for module, in_c in zip(extensions, translated(extensions), strict=True):
            module.sources = in_c.sources
            module.depends = in_c.depends
        self._numbers = count(1)
        super().run()

    def build_extension(self, module: Extension) -> None:
        print(
            f"[{next(self._numbers)}/{len(extensions)}] compiling {module.name}\n",
            end="",
            flush=True,
        )
        super().build_extension(module)


setup(
    ext_modules=extensions,
    cmdclass={"build_ext": Build},
    options={
        "build_ext": {"parallel": JOBS},
        **({"bdist_wheel": {"py_limited_api": "cp311"}} if ABI3 else {}),
    },
)
