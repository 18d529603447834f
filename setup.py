"""Builds the C into the package. All else is in pyproject.toml."""

import runpy
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

native = runpy.run_path(str(Path(__file__).resolve().with_name("neurosee") / "base/native.py"))


class BuildWithC(build_py):
    def run(self) -> None:
        super().run()
        native["build_all"](native["PACKAGE"] if self.editable_mode else Path(self.build_lib, "neurosee"))


class ForAnyPython(bdist_wheel):
    """The libraries are opened by cffi at run time, so a wheel depends on the platform alone."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


class WithBinaries(Distribution):
    def has_ext_modules(self) -> bool:
        return True


setup(
    cmdclass={"build_py": BuildWithC, "bdist_wheel": ForAnyPython},
    distclass=WithBinaries,
    setup_requires=[] if native["compiler"]() else ["ziglang"],  # it is large
)
