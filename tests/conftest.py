import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchsep

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def scene():
    return torchsep.demo_scene()


@pytest.fixture(scope="session")
def meeting():
    return torchsep.demo_meeting()


@pytest.fixture(scope="session")
def library():
    return torchsep.Library.train(torchsep.demo_speech(), 16000, n_iterations=40)


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings in ../shared/data are absent")
    return folder
