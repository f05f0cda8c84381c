"""A CPU's threads must not meet at every bin: beside a busy process, each meeting is a wait."""

from collections import Counter

import pytest
from torch.profiler import profile

from benchmarks.machine import images_of
from torchsep import Enhancer, Separator
from torchsep.dsp import linalg

pytestmark = pytest.mark.slow


def recorded(work):
    with profile(record_shapes=True) as profiled:
        work()
    return profiled.events()


@pytest.mark.parametrize("options", [{}, {"dereverberate": True}])
def test_a_batch_of_products_is_not_done_a_matrix_at_a_time(options):
    mixture = images_of(3, 8).sum(0)
    events = recorded(lambda: Separator(3, 16000, **options)(mixture))
    parents = Counter(event.cpu_parent.name for event in events if event.cpu_parent)
    products = sum(event.name == "aten::bmm" for event in events)
    assert 0 < parents["aten::bmm"] < 10 * products


def test_triangular_systems_are_too_small_to_be_shared(meeting):
    events = recorded(lambda: Enhancer(16000, "fast")(meeting.mixture, meeting.turns))
    sizes = [e.input_shapes[0][-1] for e in events if e.name == "aten::linalg_solve_triangular"]
    assert 4 < max(sizes) <= linalg.LARGEST_TRIANGLE
