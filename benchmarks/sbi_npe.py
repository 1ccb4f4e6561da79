"""sbi's NPE with its defaults, for neural_fit.py. It runs in an environment that has sbi.

python benchmarks/sbi_npe.py IN.npz OUT.npz SEED. It gets its best chance: log counts, and
parameters on the scale where the prior is standard normal.
"""

import sys
import tempfile
import time
from contextlib import chdir

import numpy as np
import torch
from sbi.inference import NPE

DRAWS = 999


def main(source, target, seed):
    torch.set_num_threads(1)
    torch.manual_seed(int(seed))
    given = {name: torch.tensor(x, dtype=torch.float32) for name, x in np.load(source).items()}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # sbi writes logs where it runs
        started = time.process_time()
        npe = NPE(show_progress_bars=False)
        network = npe.append_simulations(given["normal"], given["train"].log1p()).train()
        seconds = time.process_time() - started
    with torch.no_grad():
        draws = [network.sample((DRAWS,), x.log1p()[None])[:, 0].numpy() for x in given["test"]]
    np.savez(target, normal=draws, seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
