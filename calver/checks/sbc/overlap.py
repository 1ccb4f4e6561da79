"""Test sets that a method was trained on make it look better, or worse, than it is."""

from itertools import islice

import numpy as np

from calver.compute.notices import warn
from calver.compute.reach import walk
from calver.core.simulations import Simulations

_MOST_VALUES_READ = 20_000
_RUNS_TO_TELL = 20  # discrete parameters agree by chance, but not so many in a row


def require_unseen(fit: object, test: Simulations) -> None:
    """An error for calver's own methods. Other code may hold the runs for another purpose."""
    for value, _ in islice(walk(fit), _MOST_VALUES_READ):
        train = getattr(value, "__dict__", {}).get("train")
        if isinstance(train, Simulations) and _shared(train, test):
            raise ValueError(_message(train, test))
        other = isinstance(value, Simulations) and not np.may_share_memory(value.theta, test.theta)
        if other and _shared(value, test):
            warn(_message(value, test))


def _shared(train: Simulations, test: Simulations) -> int:
    """How many of the test sets have the parameters of a training run."""
    if set(train.names) != set(test.names):
        return 0
    theirs = train.theta[:, [train.names.index(name) for name in test.names]]
    if test.prior.discrete.all():
        n = min(len(train), len(test))
        same = np.array_equal(theirs[:n], test.theta[:n]) and np.ptp(theirs[:n], axis=0).any()
        return n if same and n >= _RUNS_TO_TELL else 0

    candidates = theirs[np.isin(theirs[:, 0], test.theta[:, 0])]
    seen = {row.tobytes() for row in candidates}
    # Rounded parameters can agree by chance too, but then they also repeat within a set.
    if len(seen) < len(candidates) and len(np.unique(theirs, axis=0)) < 0.999 * len(theirs):
        return 0
    return sum(row.tobytes() in seen for row in test.theta)


def _message(train: Simulations, test: Simulations) -> str:
    return (
        f"{_shared(train, test):,} of the {len(test):,} test sets overlap with runs that the "
        "method holds for training, which makes the verdict void; simulate the test sets with "
        "another seed"
    )
