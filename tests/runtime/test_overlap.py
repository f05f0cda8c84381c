import pytest

from torchsep.jobs.task import behind


def test_work_that_is_handed_over_is_done_in_order_and_its_errors_come_back():
    taken = []
    with behind(taken.append) as hand_over:
        for item in range(9):
            hand_over(item)
    assert taken == list(range(9))
    with pytest.raises(ZeroDivisionError), behind(lambda item: 1 / item) as hand_over:
        hand_over(0)
