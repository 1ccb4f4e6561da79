"""The density that a network's outputs stand for: a mixture of correlated normals.

A component treats the parameters in turn. Given the earlier ones, parameter j has the standard
normal score

    z_j = exp(s_j) (y_j - mean_j) + sum over i < j of U_ji (y_i - mean_i)

so exp(s) and U are the diagonal and the rest of a Cholesky factor of its precision. That normal is
cut off at the bounds of a BOUNDED parameter, and summed over the cell of a DISCRETE one's value.

A row of outputs has a block for each component: its log weight, then d means, d values of s and
the rows of U. The first block is common to all components, which add a share of their own to it,
so that every run teaches all of them.
"""

import math

import numpy as np
from scipy import special

from calver.compute.compiling import compiled

FREE, BOUNDED, DISCRETE = range(3)
_OWN_SHARE = 0.3
_LARGEST_S = 12.0
_ROOT_TWO_PI = 2.5066283


@compiled()
def block_size(d: int) -> int:
    return 1 + 2 * d + d * (d - 1) // 2


@compiled(nogil=True, fastmath={"reassoc", "contract", "arcp"}, error_model="numpy")
def loss(
    outputs: np.ndarray, y: np.ndarray, margins: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log density of each row of `y`, and its gradient with respect to `outputs`.

    `margins`, of shape (rows, d, 2), are the distances from y down and up to its bounds, or to the
    ends of its cell.
    """
    d = len(kinds)
    raw = outputs.reshape(len(y), -1, block_size(d))
    n, blocks, size = raw.shape
    components = blocks - 1
    losses = np.empty(n)
    gradient = np.zeros(raw.shape, raw.dtype)

    block = np.empty(size)
    offset = np.empty(d)
    # These two hold logs at first: of each component's weight, and of that times its density.
    weights = np.empty(components)
    responsibilities = np.empty(components)
    own = np.empty((components, size))  # the gradient of each component's log density

    for row in range(n):
        for k in range(components):
            for i in range(size):
                block[i] = raw[row, 0, i] + _OWN_SHARE * raw[row, k + 1, i]
            weights[k] = total = block[0]
            u = 1 + 2 * d  # where row j of U starts

            for j in range(d):
                s = min(max(block[1 + d + j], -_LARGEST_S), _LARGEST_S)
                scale = math.exp(s)
                offset[j] = y[row, j] - block[1 + j]
                z = scale * offset[j]
                for i in range(j):
                    z += block[u + i] * offset[i]

                # Parameter j's term of the log density, and its derivatives by z and by s.
                term = s - z * z / 2
                by_z = -z
                by_s = 1.0
                if kinds[j] != FREE:
                    mass = _log_mass(z, scale * margins[row, j, 0], scale * margins[row, j, 1])
                    if kinds[j] == DISCRETE:
                        term, by_z, by_s = mass
                    else:
                        term -= mass[0]
                        by_z -= mass[1]
                        by_s -= mass[2]
                total += term

                own[k, 1 + j] = -by_z * scale
                own[k, 1 + d + j] = (by_s + by_z * scale * offset[j]) * (abs(s) < _LARGEST_S)
                for i in range(j):
                    own[k, 1 + i] -= by_z * block[u + i]
                    own[k, u + i] = by_z * offset[i]
                u += j
            responsibilities[k] = total

        losses[row] = _softmax(weights) - _softmax(responsibilities)
        for k in range(components):
            gradient[row, k + 1, 0] = _OWN_SHARE * (weights[k] - responsibilities[k])
            for i in range(1, size):
                gradient[row, 0, i] -= responsibilities[k] * own[k, i]
                gradient[row, k + 1, i] = -_OWN_SHARE * responsibilities[k] * own[k, i]
    return losses, gradient.reshape(outputs.shape)


@compiled(nogil=True, error_model="numpy")
def _softmax(logs: np.ndarray) -> float:
    """Turns logs into shares of their total, in place, and returns the total's log."""
    top = -math.inf
    for log in logs:
        top = max(top, log)

    total = 0.0
    for k in range(len(logs)):
        # Tinier shares would become subnormal floats, which are very slow.
        logs[k] = math.exp(max(logs[k] - top, -25.0))
        total += logs[k]
    for k in range(len(logs)):
        logs[k] /= total
    return top + math.log(total)


@compiled(nogil=True, error_model="numpy")
def _log_mass(z: float, down: float, up: float) -> tuple[float, float, float]:
    """log P(z - down < normal < z + up), and its derivatives by z and by the margins' log scale."""
    side = 1.0 if 2 * z + up - down < 0 else -1.0  # the lower tail keeps its digits
    if side < 0:
        z = -z
        down, up = up, down
    low = z - down
    high = z + up
    if high > 5:
        return 0.0, 0.0, 0.0
    if high < -30:  # erfc would underflow
        return -high * high / 2 - math.log(-high * _ROOT_TWO_PI), -side * high, -high * up

    mass = max((math.erfc(-high / 2**0.5) - math.erfc(-low / 2**0.5)) / 2, 1e-300)
    at_low = math.exp(-low * low / 2) / (_ROOT_TWO_PI * mass)
    at_high = math.exp(-high * high / 2) / (_ROOT_TWO_PI * mass)
    return math.log(mass), side * (at_high - at_low), at_high * up + at_low * down


def components(outputs: np.ndarray, d: int) -> np.ndarray:
    """Shape (rows, components, block): the common block, with each component's own added."""
    raw = outputs.astype(float).reshape(len(outputs), -1, block_size(d))
    return raw[:, :1] + _OWN_SHARE * raw[:, 1:]


def draw_components(outputs: np.ndarray, d: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """The blocks of `n` components, drawn by weight from the mixtures of all rows of `outputs`."""
    blocks = components(outputs, d)
    weights = special.softmax(blocks[..., 0], axis=1).ravel() / len(blocks)
    return blocks.reshape(len(weights), -1)[rng.choice(len(weights), n, p=weights)]


def conditional(blocks: np.ndarray, d: int, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the next parameter's normal, given rows of values of the `earlier`."""
    j = earlier.shape[1]
    u = blocks[:, 1 + 2 * d + j * (j - 1) // 2 :][:, :j]
    sd = np.exp(-blocks[:, 1 + d + j].clip(-_LARGEST_S, _LARGEST_S))
    offsets = earlier - blocks[:, 1 : 1 + j]
    return blocks[:, 1 + j] - sd * np.sum(u * offsets, axis=1), sd
