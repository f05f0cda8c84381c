"""The paper's equations, transcribed as printed: slow, and the oracle for every fast step.

x (channel, freq, frame)   v (source, freq, frame)   R (source, freq, channel, channel)
"""

import torch


def source_covariances(v, R):
    return v[..., None, None] * R[:, :, None]


def gains(v, R, mu=0.0):
    """eq. 8 and eq. 9"""
    sigma = source_covariances(v, R)
    if mu == 0:
        return sigma @ torch.linalg.inv(sigma.sum(0))
    return sigma @ torch.linalg.inv((1 - mu) * sigma.sum(0) + mu * sigma)


def images(x, v, R, mu=0.0):
    """eq. 7, as (source, channel, freq, frame)"""
    return (gains(v, R, mu) @ x.permute(1, 2, 0)[..., None])[..., 0].permute(0, 3, 1, 2)


def neighbourhood_mean(matrices):
    """eq. 6 over (..., freq, frame, channel, channel)"""
    n_bins, n_frames = matrices.shape[-4:-2]
    result = torch.zeros_like(matrices)
    for f in range(n_bins):
        for t in range(n_frames):
            total = 0.0
            for g in range(max(0, f - 1), min(n_bins, f + 2)):
                for u in range(max(0, t - 1), min(n_frames, t + 2)):
                    weight = 0.5 ** (abs(g - f) + abs(u - t))
                    result[..., f, t, :, :] += weight * matrices[..., g, u, :, :]
                    total += weight
            result[..., f, t, :, :] /= total
    return result


def posterior(x, v, R, smooth=False):
    """eq. 13, or eq. 18 with `smooth`, as (source, freq, frame, channel, channel)"""
    sigma = source_covariances(v, R)
    G = sigma @ torch.linalg.inv(sigma.sum(0))
    c = G @ x.permute(1, 2, 0)[..., None]
    outer = neighbourhood_mean(c @ c.mH) if smooth else c @ c.mH
    return outer + (torch.eye(len(x), device=x.device) - G) @ sigma


def negative_log_likelihood(x, v, R):
    """eq. 4 without its constant"""
    sigma, column = source_covariances(v, R).sum(0), x.permute(1, 2, 0)[..., None]
    fit = (column.mH @ torch.linalg.inv(sigma) @ column)[..., 0, 0]
    return (fit + torch.linalg.det(sigma).log()).real


def update_activations(V, r, U, W, beta):
    """eq. 22, for V (channel, freq, frame) and r (channel, freq)"""
    top = bottom = 0
    for Vm, rm in zip(V, r, strict=True):
        RU = torch.diag(rm) @ U
        top = top + RU.T @ (Vm * (RU @ W) ** (beta - 2))
        bottom = bottom + RU.T @ (RU @ W) ** (beta - 1)
    return W * top / bottom


def update_spatial(V, r, U, W, beta):
    """eq. 23, and eq. 24 when V (freq, frame) and r (freq,) are complex"""
    UW = (U @ W).to(V.dtype)
    model = torch.diag(r) @ UW
    return r * ((V * model ** (beta - 2)) @ UW.T).diag() / (model ** (beta - 1) @ UW.T).diag()


def extraction_step(V, U, W, beta):
    """The two updates of eq. 25, for W (channel, basis, frame)"""
    W = W * (U.T @ (V * (U @ W) ** (beta - 2))) / (U.T @ (U @ W) ** (beta - 1))
    top, bottom = (V * (U @ W) ** (beta - 2)) @ W.mT, (U @ W) ** (beta - 1) @ W.mT
    return U * top.sum(0) / bottom.sum(0), W


def detection_step(V, U, d, W, beta):
    """eq. 32 and eq. 33, for d (channel, basis)"""
    model = U @ torch.diag_embed(d) @ W
    top, bottom = U.T @ (V * model ** (beta - 2)) @ W.T, U.T @ model ** (beta - 1) @ W.T
    d = d * (top / bottom).diagonal(0, -2, -1)
    UD = U @ torch.diag_embed(d)
    top, bottom = UD.mT @ (V * (UD @ W) ** (beta - 2)), UD.mT @ (UD @ W) ** (beta - 1)
    return d, W * top.sum(0) / bottom.sum(0)
