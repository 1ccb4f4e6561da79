"""Import paths that a release offered, and where each module lives now."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "calver.cache": "calver.compute.cache",
    "calver.distributions": "calver.core.distributions",
    "calver.outbreaks": "calver.cases.outbreaks",
    "calver.parallel": "calver.compute.parallel",
    "calver.posterior": "calver.core.posterior",
    "calver.prior": "calver.core.prior",
    "calver.simulating": "calver.core.simulating",
    "calver.simulations": "calver.core.simulations",
    "calver.smooth_posterior": "calver.core.posterior.smooth",
    "calver.summaries": "calver.core.summaries",
    "calver.methods.abc_core": "calver.methods.samplers.engine.reporting",
    "calver.methods.hmc": "calver.methods.ode.hmc",
    "calver.methods.neighbours": "calver.methods.trained.neighbours",
    "calver.methods.ode_problem": "calver.methods.ode.problem",
    "calver.methods.rank_abc": "calver.methods.trained.rank_abc",
    "calver.models.agents_plain": "calver.models.agents.plain",
}


class Redirect(MetaPathFinder, Loader):
    """Makes `import OLD` give the very module that `import NEW` does."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def attributes_of(package: str) -> Callable[[str], ModuleType]:
    """A package's `__getattr__`, for code that writes `calver.prior.draw` without importing it."""

    def submodule(name: str) -> ModuleType:
        try:
            return import_module(f"{package}.{name}")
        except ModuleNotFoundError as error:
            if error.name != f"{package}.{name}":
                raise
            raise AttributeError(f"{package} has no {name!r}") from None

    return submodule
