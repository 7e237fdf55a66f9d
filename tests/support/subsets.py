"""Random subset problems, and their answers by enumeration."""

from itertools import combinations

import numpy as np


def random_problem(ny, nu, scenarios, noise, seed):
    """G, F and w from standard normal gains and centred scenario optima."""
    random = np.random.default_rng(seed)
    G, optima = random.normal(size=(ny, nu)), random.normal(size=(ny, scenarios))
    F = (optima - optima.mean(axis=1, keepdims=True)) / np.sqrt(scenarios)
    return G, F, noise * random.uniform(0.5, 1.5, ny)


def enumerated_losses(G, F, w, size, criterion, forced=(), excluded=()):
    """The loss of every subset with a regular gain, least first.

    By the least-norm solution of G_Xᵀ Hᵀ = I in whitened coordinates, which shares no step with
    the search: M = [F, W] [F, W]ᵀ is factored from its root, subset by subset.
    """
    free = sorted(set(range(len(w))) - {*forced, *excluded})
    subsets = np.array([(*forced, *rest) for rest in combinations(free, size - len(forced))])
    gains, variation = (G / w[:, None])[subsets], (F / w[:, None])[subsets]
    lengths = np.maximum(np.linalg.norm(gains, axis=2, keepdims=True), 1e-300)
    regular = np.linalg.svd(gains / lengths, compute_uv=False)[:, -1] > 1e-12
    gains, variation = gains[regular], variation[regular]
    noise = np.broadcast_to(np.eye(size), (len(gains), size, size))
    root = np.linalg.qr(np.concatenate([variation, noise], axis=2).mT, mode="r").mT
    sigma = np.linalg.svd(np.linalg.solve(root, gains), compute_uv=False)
    squares = sigma**-2.0
    return np.sort(squares.sum(axis=1) if criterion == "average" else squares[:, -1]) / 2
