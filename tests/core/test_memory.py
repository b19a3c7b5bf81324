"""The memory guard, under control groups that are made up of files in a folder."""

import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from oplowrank.numerics import cgroups
from oplowrank.numerics.memory import available_bytes, require_memory
from tests.helpers import run_python

MB = 10**6
V1_UNLIMITED = 2**63 - 4096


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """With 8 GB free. The function takes our memberships, and the files of each group."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8000 * MB))
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")

    def describe(membership, groups):
        (tmp_path / "membership").write_text(membership)
        for group, files in groups.items():
            (tmp_path / group).mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (tmp_path / group / f"memory.{name}").write_text(f"{text}\n")

    return describe


def v2(limit, used, cached=0, high="max"):
    stat = f"anon {used}\nactive_file {cached // 4}\ninactive_file {cached - cached // 4}"
    return {"max": limit, "high": high, "current": used + cached, "stat": stat}


def v1(limit, used, cached=0):
    stat = f"inactive_file 0\ntotal_rss {used}\ntotal_inactive_file {cached}"
    return {"limit_in_bytes": limit, "usage_in_bytes": used + cached, "stat": stat}


LAYOUTS = {
    "no groups": ("", {}, 8000),
    "container": ("0::/", {"": v2(900 * MB, 200 * MB, cached=690 * MB)}, 700),
    "container that sees its host's path": (
        "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a",
        {"memory": v1(900 * MB, 200 * MB, cached=690 * MB)},
        700,
    ),
    "Slurm job with other tasks": (
        "0::/slurm/job_7/step_0/task_1",
        {"slurm/job_7": v2(2000 * MB, 1500 * MB), "slurm/job_7/step_0/task_1": v2("max", 90 * MB)},
        500,
    ),
    "Slurm on version 1": (
        "4:memory:/slurm/job_7/step_0\n1:name=systemd:/other\n0::/other",
        {
            "memory": v1(V1_UNLIMITED, 9000 * MB),
            "memory/slurm/job_7": v1(2000 * MB, 400 * MB),
            "memory/slurm/job_7/step_0": v1(1800 * MB, 100 * MB),
            "memory/slurm/job_8": v1(10 * MB, 0),
        },
        1600,
    ),
    "systemd": ("0::/a.slice", {"a.slice": v2("max", 100 * MB, high=400 * MB)}, 300),
    "beyond the limit": ("0::/", {"": v2("max", 500 * MB, high=400 * MB)}, 0),
    "limit beyond the machine": ("0::/", {"": v2(10**12, 100 * MB)}, 8000),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_counts(layout, machine):
    membership, groups, megabytes = LAYOUTS[layout]
    machine(membership, groups)
    assert available_bytes() == megabytes * MB
    with pytest.raises(MemoryError, match="the sample needs"):
        require_memory((megabytes + 100) * MB, "the sample")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
def test_with_only_a_limit_to_read_arrays_count_and_mapped_files_do_not(machine, tmp_path):
    machine("0::/", {"": {"max": 7000 * MB}})
    np.save(tmp_path / "X.npy", np.ones(10 * MB))
    before, mapped = available_bytes(), np.load(tmp_path / "X.npy", mmap_mode="r")
    assert mapped.all()
    assert available_bytes() == pytest.approx(before, abs=20 * MB)
    loaded = np.array(mapped)
    assert available_bytes() == pytest.approx(before - loaded.nbytes, abs=20 * MB)


def test_a_system_without_limits_on_processes_as_windows_and_macos_are(machine, monkeypatch):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=MB, vms=10**12))
    monkeypatch.setattr(psutil, "Process", lambda: process)
    assert available_bytes() == 8000 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce these")
def test_ulimit():
    run_python("""
        import resource, psutil
        from oplowrank.numerics.memory import available_bytes
        for limit, size, room in [("RLIMIT_AS", "vms", 200e6), ("RLIMIT_DATA", "data", 100e6)]:
            used = getattr(psutil.Process().memory_info(), size)
            resource.setrlimit(getattr(resource, limit), (used + int(room),) * 2)
            assert 0.9 * room < available_bytes() <= room
    """)
