"""What an agent does alone, on its row of a tile: the inner optimizer, and the prox."""

import numpy as np

from decentral_torch.step.kernels.job import Job
from decentral_torch.step.kernels.pointers import Row, Tile, as_type, at, grad_at, home, jit


@jit
def direction(job: Job, agent: int, tile: Tile) -> Row:
    """The inner optimizer's step is ``-lr`` times this. The twin is ``step/inner.py``."""
    inner, n = job.inner, tile.width
    vector = grad_at(job, agent, tile)
    if inner.grad_divisor != 1:
        plain, divisor = at(job.spare, 0, tile), inner.grad_divisor
        for c in range(n):
            plain[c] = vector[c] / divisor
        vector = plain
    buffer, beta, fresh = at(job.buffer, agent, tile), inner.momentum, inner.fresh
    if inner.adaptive:
        scale, scaled = _scale(job, agent, tile, vector), at(job.spare, 1, tile)
        if inner.mean_first:
            for c in range(n):
                mean = buffer[c] + fresh * (vector[c] - buffer[c])
                buffer[c], scaled[c] = mean, mean / scale[c]
            return scaled
        for c in range(n):
            scaled[c] = vector[c] / scale[c]
        vector = scaled
    if not beta:
        return vector
    for c in range(n):
        buffer[c] = fresh * vector[c] + beta * buffer[c]
    if not inner.nesterov:
        return buffer
    ahead = at(job.spare, 1, tile)
    for c in range(n):
        ahead[c] = vector[c] + beta * buffer[c]
    return ahead


@jit
def _scale(job: Job, agent: int, tile: Tile, grad: Row) -> Row:
    """Advance the second moment, leave it ready to be mixed, and give its root."""
    inner = job.inner
    moment, correction = at(job.moment, agent, tile), at(job.second.total, agent, tile)
    shared = home(job, job.second.value, agent, tile)
    scale = home(job, job.scale, agent, tile) if job.prox.on else at(job.spare, 2, tile)
    decay, fresh, tracks = inner.moment_decay, inner.moment_fresh, inner.tracks
    least, unbias, eps = inner.least_share, inner.unbias, inner.eps
    for c in range(tile.width):
        own = moment[c] * decay + fresh * grad[c] * grad[c]
        mean = own + tracks * correction[c]
        moment[c], shared[c] = own, mean
        scale[c] = np.sqrt(_at_least(abs(mean), own * least)) * unbias + eps
    return scale


@jit
def proximal(job: Job, agent: int, tile: Tile) -> None:
    """The twin is ``update.proximal_step``."""
    prox, x = job.prox, at(job.x, agent, tile)
    numbers = (prox.decay, prox.l1, prox.l2, prox.low, prox.high)
    gamma, decoupled = prox.gamma, prox.decoupled
    if job.inner.adaptive:
        scale = home(job, job.scale, agent, tile)
        for c in range(tile.width):
            size = gamma / scale[c]
            x[c] = _prox(x[c], size, gamma if decoupled else size, numbers)
    else:
        for c in range(tile.width):
            x[c] = _prox(x[c], gamma, gamma, numbers)


@jit
def _prox(z: float, size: float, decay_size: float, numbers: tuple[float, ...]) -> float:
    decay, l1, l2, low, high = numbers
    one = as_type(1, z)
    if decay:
        shrink = one + decay_size * decay
        z, size = z / shrink, size / shrink
    if l1:
        z -= _at_most(_at_least(z, -size * l1), size * l1)
    if l2:
        z /= one + size * l2
    return _at_most(_at_least(z, low), high)


@jit
def _at_least(value: float, low: float) -> float:
    return low if value < low else value  # a NaN stays one


@jit
def _at_most(value: float, high: float) -> float:
    return high if value > high else value
