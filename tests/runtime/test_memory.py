"""Filling batches."""

from torchsep.runtime import memory


def test_batches_are_filled_as_if_padded_to_their_largest():
    assert list(memory.filled([2, 2, 5, 1, 1, 9, 3], float, 10)) == [[2, 2], [5, 1], [1], [9], [3]]


def test_a_full_batch_comes_before_the_next_item_is_made():
    items = iter([6, 1])
    assert next(memory.filled(items, float, 10)) == [6]
    assert list(items) == [1]
