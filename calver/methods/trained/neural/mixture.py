"""The density that a network's outputs stand for: a mixture of correlated normals.

A component treats the parameters in turn. Given the earlier ones, parameter j has the standard
normal score z = exp(s_j) (y_j - mean_j) + sum over i < j of link_ji (y_i - mean_i). That normal is
cut off at the bounds of a BOUNDED parameter, and summed over the cell of a DISCRETE one's value.

A row of outputs has a block for each component: its log weight, then d means, d values of s and
the links. The first block is common to all components, which add a share of their own to it, so
that every run teaches all of them.
"""

import math

import numpy as np
from scipy import special

from calver.compute.compiling import compiled

FREE, BOUNDED, DISCRETE = range(3)
_OWN_SHARE = 0.3
_LARGEST_S = 12.0


def block_size(d: int) -> int:
    return 1 + 2 * d + d * (d - 1) // 2


def loss(
    outputs: np.ndarray, y: np.ndarray, room: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log density of each row of `y`, and its slopes with respect to `outputs`.

    `room`, of shape (rows, d, 2), is the way from y down and up to its bounds, or to its cell's.
    """
    raw = outputs.reshape(len(outputs), -1, block_size(len(kinds)))
    losses, slopes = _loss(raw, y, room, kinds)
    return losses, slopes.reshape(outputs.shape)


@compiled(nogil=True, fastmath={"reassoc", "contract", "arcp"}, error_model="numpy")
def _loss(
    raw: np.ndarray, y: np.ndarray, room: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (n, size), count, d = raw.shape[::2], raw.shape[1] - 1, len(kinds)
    losses, slopes = np.empty(n), np.zeros(raw.shape, raw.dtype)
    block, offset, logs, weights = np.empty(size), np.empty(d), np.empty(count), np.empty(count)
    own = np.empty((count, size))  # the slopes of each component's log density
    for row in range(n):
        for k in range(count):
            for i in range(size):
                block[i] = raw[row, 0, i] + _OWN_SHARE * raw[row, k + 1, i]
            weights[k], log, link = block[0], block[0], 1 + 2 * d
            for j in range(d):
                s = min(max(block[1 + d + j], -_LARGEST_S), _LARGEST_S)
                steep, offset[j] = math.exp(s), y[row, j] - block[1 + j]
                z = steep * offset[j]
                for i in range(j):
                    z += block[link + i] * offset[i]
                term, by_z, by_s = s - z * z / 2, -z, 1.0
                if kinds[j] != FREE:
                    mass = _log_mass(z, steep * room[row, j, 0], steep * room[row, j, 1])
                    if kinds[j] == DISCRETE:
                        term, by_z, by_s = mass
                    else:
                        term, by_z, by_s = term - mass[0], by_z - mass[1], by_s - mass[2]
                log += term
                own[k, 1 + j] = -by_z * steep
                own[k, 1 + d + j] = (by_s + by_z * steep * offset[j]) * (abs(s) < _LARGEST_S)
                for i in range(j):
                    own[k, 1 + i] -= by_z * block[link + i]
                    own[k, link + i] = by_z * offset[i]
                link += j
            logs[k] = log
        losses[row] = _to_shares(weights) - _to_shares(logs)
        for k in range(count):
            slopes[row, k + 1, 0] = _OWN_SHARE * (weights[k] - logs[k])
            for i in range(1, size):
                slopes[row, 0, i] -= logs[k] * own[k, i]
                slopes[row, k + 1, i] = -_OWN_SHARE * logs[k] * own[k, i]
    return losses, slopes


@compiled(nogil=True, error_model="numpy")
def _to_shares(logs: np.ndarray) -> float:
    """Turns logs into shares of their total, in place, and returns the total's log."""
    top, total = -math.inf, 0.0
    for log in logs:
        top = max(top, log)
    for k in range(len(logs)):
        # Tinier shares would become subnormal floats, which are very slow.
        logs[k] = math.exp(max(logs[k] - top, -25.0))
        total += logs[k]
    for k in range(len(logs)):
        logs[k] /= total
    return top + math.log(total)


@compiled(nogil=True, error_model="numpy")
def _log_mass(z: float, down: float, up: float) -> tuple[float, float, float]:
    """log P(z - down < normal < z + up), and its slopes in z and in the log of both ways."""
    side = 1.0 if 2 * z + up - down < 0 else -1.0  # the lower tail keeps its digits
    if side < 0:
        z, down, up = -z, up, down
    low, high = z - down, z + up
    if high > 5:
        return 0.0, 0.0, 0.0
    if high < -30:  # erfc would underflow
        return -high * high / 2 - math.log(-high * 2.5066283), -side * high, -high * up
    mass = max((math.erfc(-high / 2**0.5) - math.erfc(-low / 2**0.5)) / 2, 1e-300)
    at_low = math.exp(-low * low / 2) / (2.5066283 * mass)
    at_high = math.exp(-high * high / 2) / (2.5066283 * mass)
    return math.log(mass), side * (at_high - at_low), at_high * up + at_low * down


def pick(outputs: np.ndarray, d: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """The blocks of `n` components, drawn by weight from the mixtures of all rows of `outputs`."""
    raw = outputs.astype(float).reshape(len(outputs), -1, block_size(d))
    blocks = raw[:, :1] + _OWN_SHARE * raw[:, 1:]
    weights = special.softmax(blocks[..., 0], axis=1).ravel() / len(blocks)
    return blocks.reshape(len(weights), -1)[rng.choice(len(weights), n, p=weights)]


def conditional(blocks: np.ndarray, d: int, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the next parameter's normal, given rows of values of the `earlier`."""
    j = earlier.shape[1]
    links = blocks[:, 1 + 2 * d + j * (j - 1) // 2 :][:, :j]
    sd = np.exp(-blocks[:, 1 + d + j].clip(-_LARGEST_S, _LARGEST_S))
    return blocks[:, 1 + j] - sd * np.sum(links * (earlier - blocks[:, 1 : 1 + j]), axis=1), sd
