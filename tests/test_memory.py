"""The memory that a run may take under a batch system or in a container."""

import pytest
import tiny

import rl_rare
from rl_rare import memory

VERSION_2 = {
    "job/memory.max": 9000,
    "job/memory.current": 5000,
    "job/memory.stat": "anon 3000\nactive_file 500\ninactive_file 1500\n",
    "job/step/memory.max": "max",
}
VERSION_1 = {
    "memory/job/step/memory.limit_in_bytes": 9000,
    "memory/job/step/memory.usage_in_bytes": 5000,
    "memory/job/step/memory.stat": "inactive_file 1\ntotal_inactive_file 2000\n",
    "memory/memory.limit_in_bytes": 2**63,
}


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step\n", VERSION_2),
        ("5:cpu:/other\n4:memory:/job/step\n0::/\n", VERSION_1),
        ("0::/hidden/from/a/container\n", {"memory.max": 7000, "memory.current": 1000}),
    ],
)
def test_the_tightest_limit_of_a_cgroup_counts(membership, files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_memory() > 1e6
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}")
    assert memory.available_memory() == 6000
    with pytest.raises(rl_rare.InputError, match="GB is free"):
        rl_rare.learn(rl_rare.define_system(**tiny.KEYS), **tiny.SETTINGS)
