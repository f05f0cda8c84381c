"""The command line reuses freed memory, and gives it back."""

import subprocess
import sys

import pytest

from tests.helpers import quick, run_python
from torchsep.cli.main import main
from torchsep.runtime import memory

pytestmark = pytest.mark.slow

# In a new process, since earlier tests leave holes in the heap.
PROGRAM = """
import psutil
from torchsep import keeping_freed_memory

def growth_after_use():
    b"x" * size
    now = psutil.Process().memory_info()
    print((now.rss - before.rss) >> 20, (now.vms - before.vms) >> 20)

size, before = 300 << 20, psutil.Process().memory_info()
with keeping_freed_memory():
    growth_after_use()
growth_after_use()
"""


@pytest.mark.skipif(not memory.is_adjustable(), reason="needs glibc's own allocator, untuned")
def test_freed_memory_is_kept_and_then_returned():
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True)
    kept, _, left, address_space_left = map(int, output.split())
    assert kept > 250
    assert left < 50
    assert address_space_left < 100


def test_an_allocator_tuned_by_the_user_is_left_alone(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "0")
    assert not memory.is_adjustable()


def test_a_library_call_leaves_the_allocator_alone(scene, monkeypatch):
    asked = []
    monkeypatch.setattr(memory, "is_adjustable", lambda: asked.append(1))
    quick()(scene.mixture.tile(4))
    assert not asked
    assert main(["evaluate", "--reference", "absent", "--estimate", "absent"]) == 1
    assert asked


@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_nothing_is_reserved_under_a_limit(limit, used):
    program = f"""
import mmap, psutil, resource
from torchsep import keeping_freed_memory
size = psutil.Process().memory_info().{used} + (5 << 30)
resource.setrlimit(resource.{limit}, (size, size))
with keeping_freed_memory():
    print(len(mmap.mmap(-1, 4 << 30, mmap.MAP_PRIVATE)) >> 30)
"""
    assert run_python(program).strip() == "4"
