"""The precision guard, in new processes, since torch's switches cannot all be set back."""

import torch

from tests.helpers import closeness, quick, run_python

PROGRAM = """
import threading, torch
from torchsep.runtime.precision import full_precision
B, cpu = torch.backends, torch.device("cpu")
leaves = B.cuda.matmul, B.cudnn.conv, B.cudnn.rnn, B.mkldnn.matmul, B.mkldnn.conv

def state():
    "What each switch reads as, under every value of the root."
    root, seen = B.fp32_precision, []
    for value in ("ieee", "tf32", root):
        B.fp32_precision = value
        seen.append([one.fp32_precision for one in leaves])
    return seen

def guarded(barrier, inside):
    with full_precision(cpu):
        barrier.wait()
        inside.update(one.fp32_precision for one in (B.cuda.matmul, B.mkldnn.matmul))

for change in (
    "None",
    "B.fp32_precision = 'tf32'",
    "B.fp32_precision = 'none'; B.cuda.matmul.fp32_precision = 'tf32'",
    "torch.set_float32_matmul_precision('medium')",
    "B.cudnn.conv.fp32_precision = 'tf32'",
    "B.mkldnn.matmul.fp32_precision = 'none'; B.mkldnn.set_flags(_fp32_precision='bf16')",
    "torch.set_float32_matmul_precision('medium')",
):
    exec(change)
    before, barrier, inside = state(), threading.Barrier(3), set()
    threads = [threading.Thread(target=guarded, args=(barrier, inside)) for _ in range(3)]
    [one.start() for one in threads], [one.join() for one in threads]
    assert inside and inside <= {"none", "ieee"}, (change, inside)
    assert state() == before, change
print(torch.get_float32_matmul_precision())
"""


def test_reduced_precision_is_off_inside_and_as_it_was_after():
    assert run_python(PROGRAM).strip() == "medium"


def test_it_works_where_torchs_global_flags_are_frozen():
    program = """
import torch
from torchsep.runtime.precision import full_precision
torch.backends.cuda.matmul.fp32_precision = "tf32"
torch.backends.disable_global_flags()
with full_precision(torch.device("cpu")):
    print(torch.backends.cuda.matmul.fp32_precision)
print(torch.backends.cuda.matmul.fp32_precision)
"""
    assert run_python(program).split() == ["ieee", "tf32"]


def test_a_source_model_may_use_cudnns_flags(scene):
    class Flagged(torch.nn.Module):
        def forward(self, powers):
            assert torch.backends.cudnn.allow_tf32
            assert not torch.backends.cuda.matmul.allow_tf32
            with torch.backends.cudnn.flags(enabled=False):
                return powers

    images = quick(source_model=Flagged())(scene.mixture[:, :16000])
    assert closeness(scene.mixture[:, :16000], images.sum(0)) > 100
