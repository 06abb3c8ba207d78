"""The synthetic streams of the paper."""

import numpy as np

SEGMENT, WIDTH = 500, 50


def synthetic_stream(rng, gaussian=0, scale=0.25):
    """(1500, 50) readings and the (2, 50) moves of their centres. Other noise is exponential."""
    moves = np.zeros((2, WIDTH))
    for move in moves:
        move[rng.choice(WIDTH, 3, replace=False)] = rng.uniform(-3, 3, 3)
    centres = np.vstack([rng.uniform(-3, 3, WIDTH), moves]).cumsum(axis=0)
    noise = rng.exponential(size=(3 * SEGMENT, WIDTH))
    noise[:, :gaussian] = rng.standard_normal((3 * SEGMENT, gaussian))
    return centres.repeat(SEGMENT, axis=0) + scale * noise, moves
