"""Quantiles that stay in the values' dtype. Torch's own make float64, which MPS lacks."""

import math

import torch
from torch import Tensor


def quantile_where(is_counted: Tensor, values: Tensor, share: float) -> Tensor:
    """Find a quantile (..., 1) of the values that count, or zero if none does."""
    ranked = torch.where(is_counted, values, math.inf).sort(-1).values
    rank = (share * is_counted.sum(-1, keepdim=True)).long()
    return ranked.gather(-1, rank.expand(*ranked.shape[:-1], 1)).nan_to_num(posinf=0)
