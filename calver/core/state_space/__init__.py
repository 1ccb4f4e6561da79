"""State-space models: a Markov process that is seen only through noisy observations.

    x(0) ~ initial,    x(t) ~ step(x(t - 1)),    y(t) ~ observe(x(t))

The likelihood adds up over every hidden path, and can seldom be written down. The bootstrap
particle filter (Gordon, Salmond and Smith 1993) estimates it without bias. It moves many copies
of the state, the particles, by `step`; weights each by the density of the observation; and
resamples them by weight. The mean weight estimates p(y(t) | the earlier observations).

`functions` reads the user's four functions, `kernels` loops over them, `variates` is their `rng`,
`filtering` is the filter that keeps a record, and `model` is the object that users see.
"""

from calver.core.state_space.model import StateSpace

__all__ = ["StateSpace"]
