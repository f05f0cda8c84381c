"""Long separations reuse freed memory, and give it back."""

import psutil
import pytest
import torch

from torchsep import heap

MEGABYTE = 2**20


def resident():
    return psutil.Process().memory_info().rss / MEGABYTE


@pytest.mark.skipif(not heap.is_adjustable(), reason="needs glibc's own allocator, untuned")
def test_freed_memory_is_kept_and_then_returned():
    def use(megabytes):
        torch.ones(megabytes * MEGABYTE, dtype=torch.uint8)

    with heap.keeping_freed_memory():
        pass  # returns what earlier tests freed
    before = resident()
    with heap.keeping_freed_memory():
        use(300)
        assert resident() > before + 250
    assert resident() < before + 50
    use(300)
    assert resident() < before + 50


def test_an_allocator_tuned_by_the_user_is_left_alone(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "0")
    assert not heap.is_adjustable()
