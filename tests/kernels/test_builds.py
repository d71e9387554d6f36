"""Builds of the kernel from a copy of the sources: sanitised, and without a compiler."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


@pytest.fixture
def sources(tmp_path):
    junk = shutil.ignore_patterns("*.so", "__pycache__")
    for folder in ("admix", "tests/kernels"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=junk)
    for name in ("setup.py", "pyproject.toml", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def python(folder, *arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(folder)} | environment
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def wheel_contents(folder):
    (wheel,) = (folder / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        return archive.namelist()


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs GCC on Linux")
def test_the_kernel_is_clean_under_the_address_and_undefined_behaviour_sanitizers(sources):
    flags = "-fsanitize=address,undefined -fno-sanitize-recover=all -DADMIX_RED_ZONES"
    build = {"CC": "gcc", "CXX": "g++", "CFLAGS": flags, "CXXFLAGS": flags, "LDFLAGS": flags}
    python(sources, "setup.py", "build_ext", "--inplace", **build)
    (library,) = (sources / "admix/kernels").glob("_fused*")
    assert b"__asan_report_load" in library.read_bytes()
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    tests = [
        f"tests/kernels/test_{name}.py"
        for name in ("native", "dispatch", "shares", "small", "families")
    ]
    sanitised = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    options = ["-qs", "-m", "slow or not slow", "-k", "not (tensor and dispatch)"]
    report = python(sources, "-m", "pytest", *options, *tests, **sanitised)
    assert "skipped" not in report


def test_a_wheel_built_from_the_source_distribution_holds_the_kernel(sources):
    python(sources, "-m", "build", "--no-isolation")
    assert any(name.startswith("admix/kernels/_fused") for name in wheel_contents(sources))


def test_a_wheel_builds_without_a_compiler(sources):
    python(sources, "-m", "build", "--no-isolation", "--wheel", CC="false", CXX="false")
    names = wheel_contents(sources)
    assert "admix/kernels/_tensor.py" in names
    assert not any("_fused" in name for name in names)
