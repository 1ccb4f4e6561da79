"""The paper's data sets and methods, built as notebooks 02 to 04 explain, and cached."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from calver.compute.parallel import ExecutorLike
from calver.compute.storage import PathLike
from calver.core.choices import SCALES
from calver.core.seeds import child
from calver.core.simulating import simulate
from calver.core.simulations import Simulations
from calver.core.summaries import cumulative
from calver.core.validate import one_of
from calver.methods.likelihood.empirical_mcmc import EmpiricalLikelihoodMCMC
from calver.methods.trained.rank_abc import RankABC
from calver.models.agents import paper_model


@dataclass(frozen=True)
class Sizes:
    """The runs at each point of method 1's grid, the training and test runs, and a `centroid`."""

    runs_per_point: int
    train: int
    test: int
    centroid: float  # keeps 227 runs at either scale


class Study:
    """One case at one scale. Each part is computed, or read from the cache, when first used.

    Parameters
    ----------
    case : {"one", "two"}
        As in `paper_model`.
    scale : {"quick", "paper"}
        "paper" has the paper's numbers of runs.
    seed : int
        Each part derives a seed of its own from this.
    cache, executor
        As in `simulate_at`.

    Attributes
    ----------
    model : AgentModel
    sizes : Sizes
        `runs_per_point`, `train`, `test` and `centroid`.
    """

    def __init__(
        self,
        case: str,
        scale: str,
        seed: int,
        cache: PathLike | None = None,
        executor: ExecutorLike | None = None,
    ) -> None:
        self.model = paper_model(case)
        self.seed = seed
        self.sizes = {
            "quick": Sizes(200, 17_000, 300, 0.005),
            "paper": Sizes(5_000, 85_000, 1_000 if case == "one" else 1_666, 0.001),
        }[one_of("scale", scale, SCALES)]
        self._resources: dict[str, Any] = {"cache": cache, "executor": executor}

    @classmethod
    def of(cls, run: Any) -> Self:
        """The study that a notebook's `run`, from `lab.start`, asks for."""
        return cls(run.case, run.scale, run.seed, **run.resources)

    @cached_property
    def train(self) -> Simulations:
        """Method 2's training runs, from the prior."""
        return self._from_prior(self.sizes.train, "train")

    @cached_property
    def test(self) -> Simulations:
        """The test sets, from the prior."""
        return self._from_prior(self.sizes.test, "test")

    @cached_property
    def method1(self) -> EmpiricalLikelihoodMCMC:
        """MCMC on a likelihood that is estimated from runs on a grid."""
        return EmpiricalLikelihoodMCMC.from_simulator(
            self.model,
            self.model.prior,
            self.sizes.runs_per_point,
            seed=child(self.seed, "grid"),
            **self._resources,
        )

    @cached_property
    def method2(self) -> RankABC:
        """Rank-weighted ABC on the running totals of `train`."""
        return RankABC(self.train, summary=cumulative, centroid=self.sizes.centroid)

    @property
    def grid_counts(self) -> np.ndarray:
        """Binned infections on the grid, shape (*grid, runs, sub-populations x 5)."""
        return self.method1.samples

    @property
    def example(self) -> tuple[np.ndarray, np.ndarray]:
        """The data and truth of the first test set that infects 50 to 95% of each town."""
        share = self.test.data.sum(axis=2) / self.model.support[1]
        first = np.argmax(((share >= 0.5) & (share <= 0.95)).all(axis=1))
        return self.test.data[first], self.test.theta[first]

    def __repr__(self) -> str:
        return f"Study({', '.join(self.model.prior)}; seed={self.seed}; {self.sizes})"

    def _from_prior(self, n: int, purpose: str) -> Simulations:
        seed = child(self.seed, purpose)
        return simulate(self.model, self.model.prior, n, seed=seed, **self._resources)
