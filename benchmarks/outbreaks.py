"""Real outbreaks whose exact posteriors are known, as yardsticks for any method.

Each problem is a simulator, `problem(theta, rng)`, with a `.prior`, the real `.data`, a
`.log_likelihood(theta, data)` and an `.exact` posterior, whose `info` has the log evidence. The
exact posteriors come from grids and plain importance sampling, and use none of calver's samplers.

    python benchmarks/outbreaks.py [--mpox FILE] [--consett]

prints them. FILE is New York City's daily mpox cases in 2022 (`nychealth/monkeypox-data`).
"""

import argparse
import math
from functools import cached_property

import numpy as np
from numba import njit
from scipy import optimize, special, stats

import calver
from calver.cases import outbreaks
from calver.models.surveillance import Surveillance


def errors(posterior, exact, prior):
    """The largest error of a mean, in exact sds, and the ratio of sds that is furthest from 1.

    Both are on the scale where the prior is standard normal.
    """
    mean, sd = _moments(posterior, prior)
    exact_mean, exact_sd = _moments(exact, prior)
    ratios = sd / exact_sd
    return np.max(np.abs(mean - exact_mean) / exact_sd), ratios[np.abs(np.log(ratios)).argmax()]


def _moments(posterior, prior):
    z = calver.Prior(prior).to_normal(posterior.draws, seed=0)
    mean = posterior.weights @ z
    return mean, np.sqrt(posterior.weights @ (z - mean) ** 2)


class Eyam:
    """A continuous-time Markov SIR, with S and I seen exactly. Rates are per month."""

    def __init__(self, vague=False):
        village = outbreaks.eyam()
        self.gaps = np.diff(village.index)
        self.start = village.to_numpy()[0]
        self.data = village.to_numpy()[1:]
        self.prior = {
            "removal": stats.lognorm(5) if vague else stats.lognorm(1, scale=2),
            "infection": stats.lognorm(5) if vague else stats.lognorm(1, scale=0.01),
        }

    def __call__(self, theta, rng):
        return _gillespie(*theta, *self.start, self.gaps, rng)

    def log_likelihood(self, theta, data):
        states = np.vstack([self.start, data]).astype(int)
        steps = zip(states[:-1], states[1:], self.gaps, strict=True)
        return sum(_log_transition(*theta, *old, *new, gap) for old, new, gap in steps)

    @cached_property
    def exact(self):
        """On a grid that spans 6 sds either way."""
        axes = np.linspace(1.8, 5.8, 70), np.linspace(0.011, 0.035, 70)
        theta = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        logs = np.array([self.log_likelihood(point, self.data) for point in theta])
        log_area = np.log([axis[1] - axis[0] for axis in axes]).sum()
        logs += calver.Prior(self.prior).log_density(theta) + log_area
        return _weighted(self.prior, theta, logs)


@njit
def _gillespie(removal, infection, s, i, gaps, rng):
    seen = np.empty((len(gaps), 2), np.int64)
    for row, left in enumerate(gaps):
        while i > 0:
            rate = (infection * s + removal) * i
            left -= rng.exponential() / rate
            if left < 0:
                break
            infected = rng.random() * rate < infection * s * i
            s -= infected
            i += 1 if infected else -1
        seen[row] = s, i
    return seen


@njit(fastmath={"contract", "reassoc"})
def _log_transition(removal, infection, s, i, next_s, next_i, gap):
    """By uniformisation, on the lattice of (infections, removals) since the last observation."""
    rows = s - next_s + 1
    width = s + i - next_s - next_i + 2  # with an empty column, so that nothing wraps round
    infect = np.zeros((rows + 1) * width)
    remove = np.zeros_like(infect)
    for a in range(rows):
        for b in range(width - 1):
            ill = max(i + a - b, 0)
            infect[(a + 1) * width + b] = infection * (s - a) * ill * gap
            remove[(a + 1) * width + b] = removal * ill * gap
    events = (infect + remove).max() + 1e-9
    if events > 1500:  # ten times the rates that fit, where the likelihood is next to nothing
        return -np.inf
    stay = (1 - (infect + remove) / events)[width:]
    stay[width - 1 :: width] = 0
    infect /= events
    remove /= events

    old = np.zeros_like(infect)
    new = np.zeros_like(infect)
    old[width] = 1
    total = 0.0
    most = max(events, rows + width)
    for n in range(int(most + 6 * most**0.5)):
        total += old[-2] * math.exp(n * math.log(events) - events - math.lgamma(n + 1))
        here, before, by_removal = old[width:], old[width - 1 :], remove[width - 1 :]
        out = new[width:]
        for c in range(len(stay)):
            mass = here[c] * stay[c] + old[c] * infect[c] + before[c] * by_removal[c]
            out[c] = mass if mass > 1e-290 else 0.0  # smaller numbers are slow
        old, new = new, old
    return np.log(total)


class Tecumseh:
    """Final sizes in households (Longini and Koopman 1982), as 20 counts for each season.

    A person escapes infection from the community with one chance, and from each ill housemate
    with another.
    """

    def __init__(self):
        table = outbreaks.tecumseh()
        self.data = table["households"].to_numpy().reshape(2, -1)
        self.size = table["size"].to_numpy()[:20]
        self.infected = table["infected"].to_numpy()[:20]
        self.households = np.array([np.bincount(self.size, row)[1:] for row in self.data], int)
        names = ["community_77", "household_77", "community_80", "household_80"]
        self.prior = dict.fromkeys(names, stats.uniform(0, 1))

    def __call__(self, theta, rng):
        """By Reed-Frost generations, and so without the likelihood's formula."""
        seasons = []
        for (community, household), counts in zip(
            np.reshape(theta, (2, 2)), self.households, strict=True
        ):
            size = np.repeat(np.arange(1, 6), counts)
            new = rng.binomial(size, 1 - community)
            ill = new.copy()
            while new.any():
                new = rng.binomial(size - ill, 1 - household**new)
                ill += new
            seasons.append(np.bincount(size * (size + 1) // 2 - 1 + ill, minlength=20))
        return np.array(seasons)

    def log_likelihood(self, theta, data):
        """Of the households one by one, so without multinomial coefficients."""
        return _households(*theta[:2], data[0]) + _households(*theta[2:], data[1])

    @cached_property
    def exact(self):
        """The seasons are independent, so draws from a grid for each are put side by side."""
        axis = (np.arange(500) + 0.5) / 500
        grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        draws = []
        log_evidence = 0.0
        for season, counts in enumerate(self.data):
            logs = np.array([_households(*point, counts) for point in grid]) - np.log(len(grid))
            draws.append(_weighted(["c", "h"], grid, logs).sample(400_000, season))
            log_evidence += special.logsumexp(logs)
        return calver.Posterior(self.prior, np.hstack(draws), info={"log_evidence": log_evidence})


@njit
def _households(community, household, counts):
    all_ill = np.ones(6)
    total = 0.0
    cell = 0
    for size in range(1, 6):
        rest = 1.0
        ways = 1.0
        for ill in range(size + 1):
            escape = (community * household**ill) ** (size - ill)
            chance = ways * all_ill[ill] * escape if ill < size else max(rest, 0.0)
            if counts[cell]:
                total += counts[cell] * np.log(chance)
            rest -= chance
            ways *= (size - ill) / (ill + 1)
            cell += 1
        all_ill[size] = chance
    return total


class Mpox:
    """The first 120 days in New York, under the surveillance model, with 18 parameters."""

    def __init__(self, path):
        cases = calver.read_cases(path, column="count")[:120]
        self.data = cases.to_numpy()
        self.weekday = cases.index.weekday.to_numpy()
        days = np.arange(120)
        self.model = Surveillance(
            days, days + 1, typical=cases.mean(), first_weekday=int(self.weekday[0])
        )
        self.prior = self.model.prior
        self.log_likelihood = self.model.log_likelihood

    def __call__(self, theta, rng):
        return self.model(theta, rng)

    @cached_property
    def exact(self):
        """Plain importance sampling, on a second version of the likelihood."""
        peak = optimize.minimize(lambda z: -self._log_posterior(z[None])[0], np.zeros(18), tol=0.01)
        stages = [(10_000, 0.5), (10_000, 1), (200_000, 1)]
        return importance(self.prior, self._log_posterior, peak.x, peak.hess_inv, stages)

    def _log_posterior(self, z):
        theta = calver.Prior(self.prior).from_normal(z)
        basis = [np.interp(np.arange(120), self.model.knots, row) for row in np.eye(10)]
        week = np.column_stack([np.ones(len(z)), theta[:, 12:]])[:, self.weekday]
        shape = special.softmax((theta[:, :10] @ basis).cumsum(axis=1) + np.log(week), axis=1)
        size = theta[:, [11]] ** -2
        chance = size / (size + 120 * theta[:, [10]] * shape)
        logs = np.fmax(stats.nbinom.logpmf(self.data, size, chance).sum(axis=1), -1e9)
        return logs + stats.norm.logpdf(z).sum(axis=1)


class Consett:
    """A binomial SIR in daily steps, with negative binomial reports of each week's recoveries.

    Its `log_likelihood` is a particle filter's estimate, and so is random.
    """

    def __init__(self, particles=300):
        self.particles = particles
        self.data = outbreaks.consett().to_numpy()
        self.prior = {
            "beta": stats.lognorm(0.7, scale=20),
            "recovery": stats.lognorm(0.5),
            "susceptible": stats.uniform(0.01, 0.19),
            "reported": stats.uniform(0.2, 0.6),
        }
        self._rng = np.random.default_rng(0)

    def __call__(self, theta, rng):
        state = np.array([[round(_TOWN * theta[2]), 1]])
        recovered = np.array([_week(state, *theta[:2], rng)[0] for _ in self.data])
        return rng.negative_binomial(_SIZE, _SIZE / (_SIZE + theta[3] * recovered))

    def log_likelihood(self, theta, data):
        return _filter(*theta, data, self.particles, self._rng)

    @cached_property
    def exact(self):
        """Importance sampling is exact with an unbiased estimate of the likelihood, too."""
        prior = calver.Prior(self.prior)

        def log_posterior(z):
            logs = [self.log_likelihood(theta, self.data) for theta in prior.from_normal(z)]
            return logs + stats.norm.logpdf(z).sum(axis=1)

        stages = [(1500, 0.2), (1500, 0.7), (12_000, 1)]
        return importance(prior, log_posterior, np.zeros(4), np.eye(4), stages)


_TOWN = 38_000
_SIZE = 10


@njit
def _week(states, beta, recovery, rng):
    """Move each row of (S, I) on by a week, in place, and return its recoveries."""
    recovered = np.zeros(len(states))
    for row, state in enumerate(states):
        for _ in range(7 if state[1] else 0):
            infections = rng.binomial(state[0], -math.expm1(-beta * state[1] / _TOWN / 7))
            recoveries = rng.binomial(state[1], -math.expm1(-recovery / 7))
            state[0] -= infections
            state[1] += infections - recoveries
            recovered[row] += recoveries
    return recovered


@njit
def _filter(beta, recovery, susceptible, reported, data, particles, rng):
    states = np.ones((particles, 2), np.int64)
    states[:, 0] = round(_TOWN * susceptible)
    total = 0.0
    for count in data:
        means = reported * _week(states, beta, recovery, rng)
        weights = np.cumsum((_SIZE / (_SIZE + means)) ** _SIZE * (means / (_SIZE + means)) ** count)
        if weights[-1] < 1e-300:
            return -np.inf
        total += math.lgamma(count + _SIZE) - math.lgamma(_SIZE) - math.lgamma(count + 1)
        total += math.log(weights[-1] / particles)
        levels = (np.arange(particles) + rng.random()) / particles
        states = states[np.searchsorted(weights / weights[-1], levels)]
    return total


def importance(prior, log_posterior, mean, covariance, stages):
    """From a Student-t on the normal scores. Only the last stage's draws are kept.

    A stage has so many draws, and a power of their weights shapes the next one's proposal.
    """
    rng = np.random.default_rng(0)
    for draws, power in stages:
        proposal = stats.multivariate_t(mean, covariance, df=6, seed=rng)
        z = proposal.rvs(draws)
        logs = np.concatenate([log_posterior(part) for part in np.array_split(z, 20)])
        logs -= proposal.logpdf(z) + np.log(draws)
        mean = special.softmax(power * logs) @ z
        covariance = np.cov(z.T, aweights=special.softmax(power * logs))
    return _weighted(prior, calver.Prior(prior).from_normal(z), logs)


def _weighted(names, theta, log_masses):
    info = {"log_evidence": special.logsumexp(log_masses)}
    return calver.Posterior(names, theta, weights=special.softmax(log_masses), info=info)


def problems(mpox=None):
    """By name. Mpox is among them if the path of its file is given."""
    found = {"Eyam": Eyam(), "Eyam, vague": Eyam(vague=True), "Tecumseh": Tecumseh()}
    return found | ({"mpox": Mpox(mpox)} if mpox else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mpox")
    parser.add_argument("--consett", action="store_true", help="takes a few minutes")
    arguments = parser.parse_args()
    chosen = problems(arguments.mpox) | ({"Consett": Consett()} if arguments.consett else {})
    for name, problem in chosen.items():
        exact = problem.exact
        print(f"{name}: {exact}\n  log evidence {exact.info['log_evidence']:.3f}", end=", ")
        print(f"effective size {exact.effective_size()[0]:,.0f}", flush=True)
