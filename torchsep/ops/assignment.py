"""One-to-one matching of rows to columns, on the device."""

import torch
from torch import Tensor

LARGEST_EXACT = 7


def _permutations(size: int, device: torch.device) -> Tensor:
    """List all orders (size!, size) on the device, by putting each value before shorter ones."""
    orders = torch.zeros(1, 0, dtype=torch.long, device=device)
    for count in range(1, size + 1):
        first = torch.arange(count, device=device)[:, None, None].expand(count, len(orders), 1)
        orders = torch.cat([first, orders + (orders >= first)], -1).flatten(0, 1)
    return orders


def best_assignment(scores: Tensor) -> Tensor:
    """Find the column (..., row) that each row of scores (..., row, column) takes, none twice.

    Columns are chosen greedily, and then assigned to the rows for the highest total, unless there
    are too many rows. There must be at least as many columns as rows.
    """
    n_rows, n_columns = scores.shape[-2:]
    scores = scores.nan_to_num(0.0, 1e30, -1e30)
    if n_rows > LARGEST_EXACT:
        return _greedy(scores)
    if n_rows < n_columns:
        chosen = _greedy(scores)
        among = scores.gather(-1, chosen.unsqueeze(-2).expand(*chosen.shape, n_rows))
        return chosen.gather(-1, best_assignment(among))
    orders = _permutations(n_rows, scores.device)
    best = scores[..., torch.arange(n_rows, device=scores.device), orders].sum(-1).argmax(-1)
    return orders.index_select(0, best.flatten()).view(scores.shape[:-1])


def _greedy(scores: Tensor) -> Tensor:
    rows, columns = (torch.arange(size, device=scores.device) for size in scores.shape[-2:])
    taken = torch.zeros_like(scores[..., 0], dtype=torch.long)
    for _ in range(len(rows)):
        best = scores.flatten(-2).argmax(-1, keepdim=True)
        is_row, column = rows == best // len(columns), best % len(columns)
        taken = torch.where(is_row, column, taken)
        used = is_row[..., None] | (columns == column)[..., None, :]
        scores = scores.masked_fill(used, -torch.inf)
    return taken


def take_sources(values: Tensor, order: Tensor) -> Tensor:
    """Reorder values (batch, source, ...) by order (batch, source)."""
    return values[torch.arange(len(order), device=order.device)[:, None], order]
