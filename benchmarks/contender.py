"""One side of `benchmarks.releases`: times each case that a line of its input names.

It runs on any release's source, so it uses only names that all of them have.
"""

import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch

import torchsep


def _work(case: dict[str, Any]) -> Callable[[], object]:
    if "turns" in case:
        return partial(torchsep.Enhancer(16000, case["preset"]), case["mixture"], case["turns"])
    return partial(torchsep.Separator(3, 16000, preset=case["preset"]), case["mixture"])


def main() -> None:
    warnings.simplefilter("ignore")
    work = _work(case := torch.load(sys.argv[1]))
    with torchsep.keeping_freed_memory() if case["keeps"] else nullcontext():
        for _ in sys.stdin:
            began = time.perf_counter()
            for _ in range(case["calls"]):
                work()
            print((time.perf_counter() - began) / case["calls"], flush=True)


if __name__ == "__main__":
    main()
