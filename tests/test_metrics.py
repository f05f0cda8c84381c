import pytest
import torch
from mir_eval.separation import bss_eval_images as oracle
from torch.testing import assert_close

from tests.helpers import noise
from torchsep.metrics import bss_eval_images, image_sdr

pytestmark = pytest.mark.slow


def spoiled(reference):
    estimate = reference + 0.3 * reference.roll(1, 0) + 0.2 * reference.roll(7, -1)
    return (estimate + 0.1 * reference.std() * noise(*reference.shape)).roll(1, 0)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_matches_mir_eval(scene):
    reference = scene.images[..., 8000:32000]
    estimate = spoiled(reference)
    expected = oracle(reference.mT.double().numpy(), estimate.mT.double().numpy())
    for found, wanted in zip(bss_eval_images(reference, estimate), expected, strict=True):
        assert_close(found, torch.from_numpy(wanted), atol=0.01, rtol=0)


def test_batch_equals_loop_and_sdr_alone_agrees():
    reference = noise(2, 1, 3, 2, 3000)
    estimate = torch.stack([spoiled(reference[0, 0]), spoiled(reference[1, 0]).roll(1, 0)])[:, None]
    batch = bss_eval_images(reference, estimate, filter_length=32)
    assert batch.permutation.tolist() == [[[1, 2, 0]], [[2, 0, 1]]]
    alone = bss_eval_images(reference[1, 0], estimate[1, 0], filter_length=32)
    assert_close([metric[1, 0] for metric in batch], list(alone))
    assert_close(image_sdr(reference, estimate), batch.sdr.float())


def test_channels_that_copy_each_other():
    reference = noise(2, 1, 4000) * torch.tensor([[1.0, 0.5], [0.0, 1.0]])[..., None]
    scores = bss_eval_images(reference, reference + 0.1 * reference.flip(0), filter_length=64)
    assert_close(scores.sir, torch.tensor([21.0, 19.0]).double(), atol=0.5, rtol=0)


def test_errors():
    with pytest.raises(ValueError, match=r"\(2, 2, 9\) and \(2, 2, 8\)"):
        bss_eval_images(noise(2, 2, 9), noise(2, 2, 8))
    with pytest.raises(ValueError, match="silent"):
        bss_eval_images(torch.zeros(2, 2, 9), noise(2, 2, 9))
