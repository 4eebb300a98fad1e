"""A private Ray is sized by what the process may use, not by the host."""

import os

import pytest

from lmpc_dist.runtime import machine

GIB = 2**30


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_the_affinity_limits_the_cpus():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert machine.usable_cpus() == machine.default_workers() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize(
    ("groups", "files", "cpus", "workers"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": 3 * GIB}, 64, 4),
        ("0::/", {"cpu.max": "150000 100000", "memory.max": "max"}, 2, 2),
        ("0::/job/step", {"job/cpu.max": "300000 100000", "job/step/memory.max": GIB}, 3, 1),
        (
            "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1",
            {
                "cpu/cpu.cfs_quota_us": 800000,
                "cpu/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 2 * GIB,
            },
            8,
            2,
        ),
    ],
)
def test_a_container_on_a_64_core_host(groups, files, cpus, workers, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine.usable_cpus(tmp_path) == cpus
    assert machine.default_workers(tmp_path) == workers
