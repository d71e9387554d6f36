"""A container that sees 64 CPUs on 32 cores, and may keep 4 busy."""

import builtins
import io
import os
import sys
import threading

import psutil
import pyarrow as pa
import pytest

from admix._cpus import THREAD_VARIABLES, usable_cpus, within_quota
from admix.cli import ranks
from admix.data.tables import collect

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs cgroups")

CGROUPS = {
    "v1": {"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"},
    "v2": {"cpu.max": "350000 100000\n"},
}


@pytest.fixture(params=CGROUPS, autouse=True)
def container(request, monkeypatch):
    root, real_open, real_exists = "/sys/fs/cgroup/", open, os.path.exists
    files = {root + name: text for name, text in CGROUPS[request.param].items()}

    def opened(path, *args, **options):
        return io.StringIO(files[path]) if path in files else real_open(path, *args, **options)

    def exists(path):
        return path in files if str(path).startswith(root) else real_exists(path)

    monkeypatch.setattr(builtins, "open", opened)
    monkeypatch.setattr(os.path, "exists", exists)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(psutil, "cpu_count", lambda logical: 32)
    for name in (*THREAD_VARIABLES, "LOKY_MAX_CPU_COUNT"):
        monkeypatch.delenv(name, raising=False)


def test_the_quota_and_the_affinity_both_count(monkeypatch):
    assert usable_cpus() == 4
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    assert usable_cpus() == 2


def test_only_defaults_are_cut(monkeypatch):
    assert [within_quota(threads) for threads in (64, 32, 10, 2)] == [4, 4, 10, 2]
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    assert within_quota(64) == 64


def test_workers_share_the_quota(monkeypatch, tmp_path):
    assert ranks._environment(2, tmp_path)["OMP_NUM_THREADS"] == "2"
    monkeypatch.setenv("OMP_NUM_THREADS", "16")
    assert ranks._environment(2, tmp_path)["OMP_NUM_THREADS"] == "8"


def test_files_are_parsed_within_the_quota(monkeypatch):
    monkeypatch.setattr(pa, "cpu_count", lambda: 64)
    together = threading.Barrier(4, timeout=60)

    def convert(_):
        together.wait()
        return threading.get_ident()

    assert len(set(collect._in_order(convert, range(32)))) == 4
