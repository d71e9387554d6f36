"""Builds the fused CPU kernel. If that fails, admix installs without it and uses tensor ops."""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("admix/kernels/csrc")
FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fvisibility=hidden",
    "-pthread",
]
AVX2 = ["-mavx2", "-mfma", "-mpopcnt"]
X86_VARIANTS = {"avx512": [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl"], "avx2": AVX2}
# Each source, the suffix of its symbol, and its precision.
PARTS = [
    *(("variant.cpp", str(bits), bits) for bits in (32, 64)),
    *((f"{name}_variant.cpp", name, 64) for name in ("small", "gaps", "discrete")),
]


def targets_x86_64() -> bool:
    return sysconfig.get_platform().endswith("x86_64") and "arm64" not in os.getenv("ARCHFLAGS", "")


class BuildKernel(build_ext):
    """Compiles each part once per instruction set, side by side."""

    def build_extension(self, ext: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            raise CompileError("the kernel needs the vector types of GCC or Clang")
        variants: dict[str, list[str]] = {"baseline": []}
        if targets_x86_64():
            variants |= X86_VARIANTS
            ext.define_macros.append(("ADMIX_X86_VARIANTS", "1"))

        def compile_part(name: str, source: str, suffix: str, bits: int) -> str:
            return self.compiler.compile(
                [str(SOURCES / source)],
                output_dir=str(Path(self.build_temp, f"{name}_{suffix}")),
                macros=[("ADMIX_SYMBOL", f"{name}_{suffix}"), ("ADMIX_BITS", str(bits))],
                extra_postargs=FLAGS + variants[name],
            )[0]

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            jobs = [pool.submit(compile_part, name, *part) for name in variants for part in PARTS]
        ext.extra_objects = [job.result() for job in jobs]
        super().build_extension(ext)


setup(
    ext_modules=[
        Extension(
            "admix.kernels._fused",
            sources=[(SOURCES / "module.cpp").as_posix()],
            depends=sorted(path.as_posix() for path in SOURCES.iterdir()),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=FLAGS,
            extra_link_args=["-pthread"],
            language="c++",
            py_limited_api=True,
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
