import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from torch._dynamo.utils import counters

from tests.helpers import closeness, quick, run_python
from torchsep.runtime import compiling


def test_compiled_steps_match_and_serve_any_length_and_batch(scene):
    separator = quick().compile()
    assert closeness(quick()(scene.mixture), separator(scene.mixture)) > 40
    n_graphs = counters["stats"]["unique_graphs"]
    assert n_graphs > 0
    separator(scene.mixture[:, :30001])
    separator(scene.mixture.tile(4))
    separator(scene.mixture[:, :20000].expand(3, -1, -1), [20000, 9000, 100])
    assert counters["stats"]["unique_graphs"] == n_graphs
    assert "compiled=True" in repr(pickle.loads(pickle.dumps(separator)))


STEP = """
import torch, warnings
from torch._dynamo.utils import counters
from torchsep.runtime.compiling import Compiler
from torchsep.ops.nmf import frame_weights
compiler, inputs = Compiler(), (torch.rand(1, 2, 9, 7) + 1, 0.5, torch.ones(1, 1, 1, 7))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        torch.testing.assert_close(compiler(frame_weights)(*inputs), frame_weights(*inputs))
print(counters["inductor"]["fxgraph_cache_hit"], sum("runs eagerly" in str(w) for w in caught))
"""


def test_a_new_process_reuses_the_cache():
    run_python(STEP)
    assert run_python(STEP).split() == ["1", "0"]


def test_without_a_compiler_it_warns_once_and_runs(tmp_path):
    environment = {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    assert run_python(STEP, env=os.environ | environment).split() == ["0", "1"]


def test_inside_a_compiled_model(scene):
    class Pipeline(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.separator = quick()

        def forward(self, mixture):
            return self.separator(2 * mixture).tanh()

    model, mixture = Pipeline(), scene.mixture[:, :16000]
    assert closeness(model(mixture), torch.compile(model, backend="aot_eager")(mixture)) > 100


@pytest.mark.parametrize("name", ["TritonMissing", "GPUTooOldForTriton"])
def test_without_triton_it_warns_once_and_runs(scene, monkeypatch, name):
    from torch._inductor import exc

    def refuse(*arguments):
        gpu = SimpleNamespace(name="K80", major=3, minor=7)
        raise (
            exc.TritonMissing(None)
            if name == "TritonMissing"
            else exc.GPUTooOldForTriton(gpu, None)
        )

    monkeypatch.setattr(torch, "compile", lambda step, **options: refuse)
    mixture = scene.mixture[:, :16000]
    with pytest.warns(UserWarning, match="runs eagerly") as caught:
        assert closeness(quick()(mixture), quick().compile()(mixture)) > 60
    assert len(caught) == 1


def test_threads_leave_the_compilers_switches_as_they_were():
    def hold(seconds):
        with compiling._stable_guards():
            time.sleep(seconds)
            return torch._dynamo.config.recompile_limit

    before = torch._dynamo.config.recompile_limit
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(hold, (0.05, 0.1))) == [64, 64]
    assert torch._dynamo.config.recompile_limit == before
