"""Generators that are made together are those that NumPy makes one by one."""

import copy
import pickle

import numpy as np

from calver.core.generators import generators
from calver.core.seeds import run_seeds

SEEDS = np.append(run_seeds(1, 500), np.array([0, 1, 2**32 - 1, 2**32, 2**64 - 1], np.uint64))


def test_each_starts_where_numpys_does():
    for seed, rng in zip(SEEDS.tolist(), generators(SEEDS), strict=True):
        assert rng.bit_generator.state == np.random.default_rng(seed).bit_generator.state


def test_each_spawns_is_copied_and_tells_its_seed_as_numpys_does():
    def uses(rng):
        children = [*rng.spawn(2), *rng.spawn(1)]
        copies = [copy.deepcopy(rng), pickle.loads(pickle.dumps(rng))]
        others = children + copies + [one.spawn(1)[0] for one in copies]
        sequence = rng.bit_generator.seed_seq
        told = [sequence.entropy, sequence.n_children_spawned, *sequence.generate_state(3)]
        return [one.random() for one in others] + told

    assert uses(next(generators(SEEDS))) == uses(np.random.default_rng(int(SEEDS[0])))
