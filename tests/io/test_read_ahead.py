import itertools
import time
from contextlib import closing

import pytest
import torch

from tests.helpers import noise
from torchsep.dsp.stft import shifted
from torchsep.dsp.times import Span
from torchsep.io import audio
from torchsep.io.formats import AudioError

AUDIO = noise(3, 1000)


@pytest.fixture
def asked(monkeypatch):
    monkeypatch.setattr(audio, "CHUNK", 64)
    return []


def opened(asked, n_threads=1, flaw=10**6):
    def read(start, stop):
        asked.append((start, stop))
        if start <= flaw < stop:
            raise AudioError("damaged")
        return shifted(AUDIO, start, stop - start)

    return closing(audio.ReadAhead([read] * n_threads, 3, torch.device("cpu")))


@pytest.mark.parametrize("n_threads", [1, 3])
def test_any_read_gives_the_samples_whatever_was_expected(asked, n_threads):
    with opened(asked, n_threads) as ahead:
        ahead.expect(Span(100, 400), Span(350, 700))
        for start, stop in itertools.combinations((-70, 0, 64, 130, 447, 448, 690, 1000, 1100), 2):
            assert torch.equal(ahead.read(start, stop), shifted(AUDIO, start, stop - start))


def test_blocks_that_overlap_are_decoded_once_and_forwards(asked):
    blocks = [Span(start, start + 300) for start in range(0, 800, 200)]
    with opened(asked) as ahead:
        for index, block in enumerate(blocks):
            ahead.expect(*blocks[index : index + 2])
            assert torch.equal(ahead.read(block.start, block.stop), AUDIO[:, block.samples])
    assert asked == [(start, start + 64) for start in range(0, 900, 64)]


def test_a_flaw_fails_only_the_reads_that_reach_it(asked):
    with opened(asked, flaw=250) as ahead:
        ahead.expect(Span(0, 500))
        assert torch.equal(ahead.read(10, 240), AUDIO[:, 10:240])
        with pytest.raises(AudioError, match="damaged"):
            ahead.read(10, 260)


def test_a_gpu_gets_a_buffer_only_once_all_of_it_is_decoded(asked, monkeypatch):
    def read(start, stop):
        if start == 0:
            raise AudioError("damaged")
        time.sleep(0.2 * (start == 192))
        return shifted(AUDIO, start, stop - start)

    monkeypatch.setattr(audio, "sent", lambda values, device: values.clone())
    with closing(audio.ReadAhead([read], 3, torch.device("meta"))) as ahead:
        ahead.expect(Span(0, 256))
        for start in (64, 192):
            assert torch.equal(ahead.read(start, start + 64), AUDIO[:, start : start + 64])
