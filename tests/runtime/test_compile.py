import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from torch._dynamo.utils import counters
from torch._inductor.runtime.cache_dir_utils import default_cache_dir

from tests.helpers import closeness, noise, quick, run_python
from torchsep import Enhancer
from torchsep.runtime import compiling

pytestmark = pytest.mark.slow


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
from torchsep.dsp.nmf import frame_weights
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


class Pipeline(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor([[2.0], [1.0]]))
        self.separator = quick(**options)

    def forward(self, mixture, lengths=None):
        return self.separator(self.gain * mixture, lengths).tanh()


def test_inside_a_model_compiled_whole_with_gradients(scene, library):
    model, mixture = Pipeline(library=library, speakers=scene.speakers), scene.mixture[:, :16000]
    model.separator.bases = torch.nn.Parameter(model.separator.bases)
    found = []
    for run in (model, torch.compile(model, backend="aot_eager", fullgraph=True)):
        images = run(mixture[None], torch.tensor([15000]))
        found.append(
            [images, *torch.autograd.grad(images[:, 0].square().sum(), model.parameters())]
        )
    assert all(one.any() for one in found[0])
    torch.testing.assert_close(*found)


class Diarized(torch.nn.Module):
    """A small network whose output guides an enhancer, under the name that is given."""

    def __init__(self, name, **options):
        super().__init__()
        self.logits = torch.nn.Parameter(noise(2, 9, 20) if name == "masks" else noise(2, 20))
        self.gain = torch.nn.Parameter(torch.tensor([[2.0], [1.0]]))
        self.enhancer, self.name, self.options = Enhancer(16000, "fast"), name, options

    def forward(self, mixture, lengths=None):
        guide = {self.name: self.logits.sigmoid().expand(mixture.shape[0], *self.logits.shape)}
        return self.enhancer(self.gain * mixture, lengths=lengths, **guide, **self.options).tanh()


@pytest.mark.parametrize(
    ("name", "refine"), [("activity", False), ("masks", False), ("masks", True)]
)
def test_an_enhancer_inside_a_model_compiled_whole_with_gradients(scene, name, refine):
    model, mixture, found = Diarized(name, refine=refine), scene.mixture[:, :32000], []
    for run in (model, torch.compile(model, backend="aot_eager", fullgraph=True)):
        tracks = run(torch.stack([mixture, mixture.flip(0)]), torch.tensor([32000, 15000]))
        found.append([tracks, *torch.autograd.grad(tracks.square().sum(), model.parameters())])
    assert all(closeness(*pair) > 50 for pair in zip(*found, strict=True))


def test_an_exported_enhancer_runs_in_another_process_at_any_length_and_batch(scene, tmp_path):
    model = Diarized("activity")
    mixture = scene.mixture.unflatten(1, (3, -1)).transpose(0, 1).clone()
    any_size = (dict.fromkeys([0, 2], torch.export.Dim.DYNAMIC),)
    program = torch.export.export(model, (mixture[:2, :, :9000].clone(),), dynamic_shapes=any_size)
    torch.export.save(program, tmp_path / "a.pt2")
    torch.save(mixture, tmp_path / "in.pt")
    code = "import torch, torchsep\nrun = torch.export.load('a.pt2').module()\n"
    run_python(code + "torch.save(run(torch.load('in.pt')), 'out.pt')", cwd=tmp_path)
    assert closeness(model(mixture), torch.load(tmp_path / "out.pt")) > 40


def test_a_separator_with_a_network_breaks_the_graph_and_runs(scene):
    model, mixture = Pipeline(source_model=torch.nn.Identity()), scene.mixture[:, :16000]
    assert closeness(model(mixture), torch.compile(model, backend="aot_eager")(mixture)) > 100


def test_an_exported_program_runs_in_another_process_at_any_length(scene, tmp_path):
    model, mixture = Pipeline(noise=True), scene.mixture[:, :20000].clone()
    any_length = ({1: torch.export.Dim.DYNAMIC},)
    program = torch.export.export(model, (mixture[:, :9000].clone(),), dynamic_shapes=any_length)
    torch.export.save(program, tmp_path / "a.pt2")
    torch.save(mixture, tmp_path / "in.pt")
    code = "import torch, torchsep\nrun = torch.export.load('a.pt2').module()\n"
    run_python(code + "torch.save(run(torch.load('in.pt')), 'out.pt')", cwd=tmp_path)
    assert closeness(model(mixture), torch.load(tmp_path / "out.pt")) > 40


def test_the_cache_is_in_the_users_folder_unless_another_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(compiling, "_own_cache", compiling._own_cache.__wrapped__)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for named, used in ((default_cache_dir(), str(tmp_path / "torchsep")), ("mine", "mine")):
        monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", named)
        with compiling._lasting_cache():
            assert os.environ["TORCHINDUCTOR_CACHE_DIR"] == used
        assert os.environ["TORCHINDUCTOR_CACHE_DIR"] == named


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
