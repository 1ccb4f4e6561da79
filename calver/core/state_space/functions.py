"""The user's four functions: fixed as they stand, tried out in Python, and compiled."""

import dis
import inspect
import linecache
import re
from collections.abc import Callable, Iterator
from copy import copy
from types import CellType, CodeType, FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from calver.compute.notices import warn
from calver.core.inputs.data_sets import as_numbers
from calver.core.state_space.variates import OPTIONS, STREAM

_STEPS_TRIED = 10
_RULES = (
    "calver tried the model at the prior's median. theta is an array in the prior's order, and y "
    "holds floats. Only step may change the state, and nothing may change theta."
)


class Functions(NamedTuple):
    initial: Any
    step: Any
    observe: Any
    log_density: Any


class Shapes(NamedTuple):
    """An example of the state, and the shape of one observation."""

    state: np.ndarray
    observation: tuple[int, ...]


def snapshot(function: Any, wrap: Callable = copy, made: dict | None = None) -> Any:
    """`wrap` of a copy that has its own copies of the variables, and the helpers, that it reads.

    numba fixes variables when it compiles. Fixing them at once makes compiled code, plain Python,
    workers and the cache all agree on what the model is.
    """
    function = getattr(function, "py_func", function)
    if not isinstance(function, FunctionType):
        return function
    made = {} if made is None else made
    if function in made:
        return made[function]

    def fixed(value: object) -> object:
        if isinstance(value, FunctionType) and value.__module__ == function.__module__:
            return snapshot(value, wrap, made)
        return copy(value) if isinstance(value, np.ndarray | list | dict) else value

    code = function.__code__
    variables: dict = {"__name__": function.__module__}
    cells = tuple(CellType() for _ in code.co_freevars)
    new = FunctionType(code, variables, None, function.__defaults__, cells)
    new.__kwdefaults__ = function.__kwdefaults__
    made[function] = wrap(new)
    for name in function.__globals__.keys() & _names_in(code):
        variables[name] = fixed(function.__globals__[name])
    for cell, old in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = fixed(old.cell_contents)
    return made[function]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)


def takes_interval(step: Callable) -> bool:
    """A `dt` with a default is the user's own setting, and is left alone."""
    dt = inspect.signature(step).parameters.get("dt")
    return dt is not None and dt.default is dt.empty


def ignores_time(step: Callable) -> bool:
    """Whether `step` has no way to tell one interval from another."""
    if takes_interval(step) or not isinstance(step, FunctionType):
        return False
    t = step.__code__.co_varnames[2]
    return not any(t in line.argrepr.split(", ") for line in dis.get_instructions(step))


def try_out(functions: Functions, theta: np.ndarray, intervals: np.ndarray) -> Shapes:
    """Run a few steps in Python, where a mistake gives an ordinary traceback."""
    theta.flags.writeable = False
    try:
        try:
            kind: type | None = float
            path = _short_run(functions, theta, intervals, kind)
        except (IndexError, TypeError):  # a state of whole numbers may be used as an index
            kind = None
            path = _short_run(functions, theta, intervals, kind)
    except Exception as error:
        error.add_note(_RULES)
        raise
    if repr(path) != repr(_short_run(functions, theta, intervals, kind)):
        raise ValueError("one seed gave two different runs; take all random numbers from rng")
    return Shapes(path[-2].copy(), path[-1].shape)


def _short_run(
    functions: Functions, theta: np.ndarray, intervals: np.ndarray, kind: type | None
) -> list[np.ndarray]:
    """Each state, followed by its observation."""
    rng = np.random.default_rng(0)
    state = np.array(as_numbers(functions.initial(theta, rng), "what initial returns"), kind)
    if state.ndim != 1:
        raise ValueError(f"initial must return a 1-D array, not one of shape {state.shape}")

    path = []
    for t, dt in enumerate(intervals[:_STEPS_TRIED]):
        extra = [dt] * takes_interval(functions.step)
        returned = functions.step(state, theta, t, rng, *extra)
        if returned is not None and returned is not state:
            raise ValueError("step must change the state in place, as in state[:] = new")

        fixed = state.copy()
        fixed.flags.writeable = False
        y = as_numbers(functions.observe(fixed, theta, t, rng), "what observe returns")
        if y.ndim > 1:
            raise ValueError(f"observe must return a number or a 1-D array, not shape {y.shape}")
        log = 0 if np.isnan(y).all() else functions.log_density(y * 1.0, fixed, theta, t)
        if np.ndim(log) or log is None or not np.isfinite(log):
            raise ValueError(
                f"observe drew {y} in the state {state}, and log_density gave {log} for it; it "
                "must return one finite number for whatever observe can draw"
            )
        path += [fixed, y]
    return path


def compile_all(functions: Functions, shapes: Shapes) -> Functions | None:
    """The compiled functions. If one does not compile, there is a warning, and None."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    jit = numba.njit(boundscheck=True, **OPTIONS)  # or a wrong index would read anything
    compiled = Functions(*(snapshot(function, jit) for function in functions))

    state = numba.typeof(shapes.state)
    theta = types.float64[::1]
    y = theta if shapes.observation else types.float64
    extra = [types.float64] * takes_interval(functions.step)
    signatures = Functions(
        (theta, STREAM),
        (state, theta, types.intp, STREAM, *extra),
        (state, theta, types.intp, STREAM),
        (y, state, theta, types.intp),
    )
    for name, function, signature in zip(Functions._fields, compiled, signatures, strict=True):
        try:
            function.get_call_template(signature, {})
        except Exception as error:  # numba raises many kinds
            warn(
                f"{name} does not compile{_place_of(error)}, so the model runs as plain Python, "
                "about 100 times slower. Compiled code is a plain function of numbers, tuples and "
                "arrays that uses math, NumPy, and single draws of rng.binomial, poisson, gamma, "
                "normal, exponential, negative_binomial or random. A helper from another module "
                "needs the decorator numba.njit"
            )
            return None
    return compiled


def _place_of(error: Exception) -> str:
    """The first line of the user's that numba's message names."""
    for file, line in re.findall(r'File "(.+?)", line (\d+)', str(error)):
        if "numba" not in file and "variates" not in file:
            return f" at line {line}, `{linecache.getline(file, int(line)).strip()}`"
    return ""
