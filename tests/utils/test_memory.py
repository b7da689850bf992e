import subprocess
import sys

import psutil
import pytest

from sksignal._utils import memory
from sksignal._utils.memory import TooLargeError, check_memory

V2 = "30 24 0:26 {} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"
V1 = "35 24 0:31 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"
OTHERS = (
    "24 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
    "36 24 0:32 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
)
V1_FILE = "memory.limit_in_bytes"

TREES = {
    "container": ("0::/", V2.format("/"), {"memory.max": 5}, [5]),
    "no limit": ("0::/a", V2.format("/"), {"a/memory.max": "max"}, []),
    "nested": (
        "0::/a/b/c",
        V2.format("/"),
        {
            "a/memory.max": 3,
            "a/b/memory.max": "max",
            "a/b/c/memory.max": 7,
            "a/sibling/memory.max": 1,
        },
        [3, 7],
    ),
    "version 1": (
        "5:cpu:/other\n4:memory:/job/step\n0::/",
        V1.format("/"),
        {
            f"memory/job/{V1_FILE}": 4,
            f"memory/job/step/{V1_FILE}": 9,
            f"memory/other/{V1_FILE}": 1,
        },
        [4, 9],
    ),
    "version 1, nested in a container": (
        "4:memory:/docker/abc/inner",
        V1.format("/docker/abc"),
        {f"memory/{V1_FILE}": 8, f"memory/inner/{V1_FILE}": 2},
        [2, 8],
    ),
    "unreadable": ("nonsense", V2.format("/"), {}, []),
}


@pytest.mark.parametrize("name", TREES)
def test_limits_of_control_groups(tmp_path, name):
    groups, mount, limits, expected = TREES[name]
    files = {f"sys/fs/cgroup/{path}": limit for path, limit in limits.items()}
    files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": OTHERS + mount}
    for path, content in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n")
    assert sorted(limit for limit, _ in memory._cgroup_limits(tmp_path)) == expected


def test_the_tightest_limit_is_named(monkeypatch):
    limits = [(9e8, "the outer group has"), (5e8, "the inner group has")]
    monkeypatch.setattr(memory, "_cgroup_limits", lambda: limits)
    check_memory(3e8, "It", "Ask for less.")
    with pytest.raises(TooLargeError, match=r"inner group has 0\.5 GB\. Ask for less"):
        check_memory(6e8, "It", "Ask for less.")


def test_without_cgroups_or_ulimit_the_machine_is_the_limit(tmp_path, monkeypatch):
    assert not list(memory._cgroup_limits(tmp_path))
    monkeypatch.setattr(memory, "_cgroup_limits", list)
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setitem(sys.modules, "resource", None)
    total = psutil.virtual_memory().total
    check_memory(total / 2, "It", "")
    with pytest.raises(TooLargeError, match="this machine has"):
        check_memory(total, "It", "")


def test_small_sizes_look_nothing_up(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: pytest.fail("Looked up."))
    check_memory(1e7, "It", "")


ULIMIT = """
import mmap, resource, runpy, sys, psutil
check_memory = runpy.run_path(sys.argv[1])["check_memory"]
used = getattr(psutil.Process().memory_info(), sys.argv[3])
resource.setrlimit(getattr(resource, sys.argv[2]), (used + 10**9,) * 2)
check_memory(5e8, "The first", "")
held = mmap.mmap(-1, 6 * 10**8, flags=mmap.MAP_PRIVATE)
check_memory(5e8, "The second", "")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
@pytest.mark.parametrize(
    ("kind", "usage", "flag"),
    [("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")],
)
def test_ulimit_counts_what_is_already_used(kind, usage, flag):
    command = [sys.executable, "-c", ULIMIT, memory.__file__, kind, usage]
    error = subprocess.run(command, capture_output=True, text=True).stderr
    assert f"The second would need 0.5 GB of memory, and ulimit {flag} leaves" in error
    assert "this process 0.4 GB" in error
