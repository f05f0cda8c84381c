import pytest

from torchsep.runtime.overlap import ahead, behind


def test_order_is_kept_and_errors_come_back():
    taken = []
    with behind(taken.append) as hand_over:
        for item in ahead(range(9)):
            hand_over(item)
    assert taken == list(range(9))
    with pytest.raises(ZeroDivisionError):
        list(ahead(1 / n for n in (1, 0)))
    with pytest.raises(ZeroDivisionError), behind(lambda n: 1 / n) as hand_over:
        hand_over(0)
