"""Build the kernels: every C file once per instruction set, under one Cython module a package."""

import platform
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Multiply-adds are fused only where the source says so, which keeps results repeatable.
COMMON_FLAGS = {"unix": ["-O3", "-g0", "-ffp-contract=off"], "msvc": ["/O2", "/fp:precise"]}
X86_FLAGS = {
    "unix": {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]},
    "msvc": {"avx2": ["/arch:AVX2", "/GL-"], "avx512": ["/arch:AVX512", "/GL-"]},
}


def instruction_sets(family):
    """Map each instruction set of the target machine to its compiler flags."""
    target = sysconfig.get_platform()
    machine = platform.machine() if "universal" in target else target
    if machine.lower().endswith(("x86_64", "amd64")):
        return {"baseline": [], **X86_FLAGS[family]}
    if machine.lower().endswith(("arm64", "aarch64")):
        return {"baseline": [], "neon": []}
    return {"baseline": []}


class BuildKernels(build_ext):
    """Compile an extension's C kernels once per instruction set and link them all in."""

    def build_extensions(self):
        # Some Pythons pass on the path of their own libraries, which has no place in a wheel. Nor
        # is libm linked: Python has loaded it, and linking would tie a wheel to this glibc.
        if linker := getattr(self.compiler, "linker_so", None):
            linker[:] = [flag for flag in linker if not flag.startswith("-Wl,-rpath,")]
        super().build_extensions()

    def build_extension(self, ext):
        family = "msvc" if self.compiler.compiler_type == "msvc" else "unix"
        ext.extra_compile_args = COMMON_FLAGS[family]
        ext.extra_objects = []
        built = Path(self.get_ext_fullpath(ext.name))
        newest = max(Path(path).stat().st_mtime for path in ext.sources + ext.depends)
        if not self.force and built.exists() and built.stat().st_mtime > newest:
            return
        for name, flags in instruction_sets(family).items():
            ext.extra_objects += self.compiler.compile(
                [path for path in ext.depends if path.endswith(".c")],
                output_dir=str(Path(self.build_temp, name)),
                macros=[(f"FX_BUILD_{name.upper()}", "1")],
                include_dirs=ext.include_dirs,
                extra_postargs=COMMON_FLAGS[family] + flags,
            )
        super().build_extension(ext)


def extension(wrapper):
    """Pair firmext/kernels with csrc/, and firmext/models/<model> with csrc/<model>/."""
    shared = Path("csrc")
    folder = shared if wrapper.parent.name == "kernels" else shared / wrapper.parent.name
    files = {*shared.glob("*.h"), *folder.glob("*.h"), *folder.glob("*.c")}
    return Extension(
        ".".join(wrapper.with_suffix("").parts),
        [wrapper.as_posix()],
        include_dirs=[shared.as_posix(), folder.as_posix()],
        depends=sorted(path.as_posix() for path in files),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
    )


setup(
    ext_modules=cythonize(
        [extension(wrapper) for wrapper in sorted(Path("firmext").rglob("_kernels.pyx"))],
        build_dir="build/cython",
        include_path=["firmext/kernels"],
        compiler_directives={"language_level": 3, "boundscheck": False, "wraparound": False},
    ),
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
