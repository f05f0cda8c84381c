"""Cosine similarities from inner products."""

from torch import Tensor


def cosines_of(products: Tensor) -> Tensor:
    """Scale the inner products (item, other). An item with no norm is like no other."""
    scales = (products.diagonal().clamp_min(0) + 1e-9).rsqrt()
    return products * scales.outer(scales)
