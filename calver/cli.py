"""The `calver` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from calver import __version__
from calver.core.choices import CASES, SCALES
from calver.runner import plan, working_copy


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 a notebook or the method failed, 2 bad input, 130 interrupted."""
    if arguments is None:
        arguments = sys.argv[1:]
    options = _parser().parse_args(_protect_values(arguments))
    try:
        return options.command(options)
    except (ValueError, OSError) as error:
        print(f"calver: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _run(options: argparse.Namespace) -> int:
    jobs = plan.jobs(
        options.notebooks,
        case=options.case,
        scale=options.scale,
        seed=options.seed,
        overrides={name: text.removeprefix("\0") for name, text in options.parameter},
    )
    from calver.runner.batch import run_all  # slow to import, so after the checks

    return run_all(
        jobs, options.out, cache=options.cache, scheduler=options.scheduler, at_once=options.jobs
    )


def _init(options: argparse.Namespace) -> int:
    copied, kept = working_copy.create(options.folder, options.student)
    print(f"Copied {len(copied)} files to {options.folder}.")
    if kept:
        print(f"Left {len(kept)} as they were, because they were already there.")
    print("In that folder, edit with `jupyter lab` and run with `calver run`.")
    return 0


def _verify(options: argparse.Namespace) -> int:
    from calver.runner.verify import verify  # slow to import

    passed = verify(options.truth, options.draws, options.data, options.out)
    return 0 if passed else 1


def _protect_values(arguments: Sequence[str]) -> list[str]:
    """Keep argparse from taking the value in `-p shift -1e-3` for an option.

    It gets a null character in front, which no real argument can hold, and `_run` takes that off.
    """
    words = list(arguments)
    for i in range(2, len(words)):
        if arguments[i - 2] in ("-p", "--parameter") and not words[i].startswith("--"):
            words[i] = "\0" + words[i]
    return words


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="calver", description="Calibration verification for stochastic epidemic models."
    )
    parser.add_argument("--version", action="version", version=f"calver {__version__}")
    commands = parser.add_subparsers(required=True)

    run = commands.add_parser(
        "run",
        help="run notebooks and collect their results",
        description="Run notebooks with papermill. Those in ./notebooks come before calver's own.",
        allow_abbrev=False,
    )
    run.set_defaults(command=_run)
    add = run.add_argument
    add("notebooks", nargs="*", metavar="NOTEBOOK", help="number, name or path (default: 01 to 07)")
    add("--case", choices=CASES, help="one or two parameters (default: one, then two)")
    add("--scale", choices=SCALES, help="(default: each notebook's own)")
    add("--seed", type=int, metavar="N", help="(default: each notebook's own)")
    add("--out", type=Path, default="results", metavar="DIR", help="(default: results)")
    add("--cache", type=Path, metavar="DIR", help="where finished simulations are kept")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to send the long work to")
    add(
        "--jobs", type=int, metavar="N", help="how many of 01 to 07 run at once (default: by cores)"
    )
    add(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a value of the parameters cell; may be repeated",
    )

    init = commands.add_parser(
        "init",
        help="copy the notebooks and data to edit",
        description="Copy the notebooks, data and manual into DIR. Nothing is overwritten.",
    )
    init.set_defaults(command=_init)
    init.add_argument("folder", type=Path, metavar="DIR")
    init.add_argument(
        "--student", action="store_true", help="replace each worked answer by a cell to work in"
    )

    verify = commands.add_parser(
        "verify",
        help="check another program's posterior draws",
        description="Simulation-based calibration of tables that share a column called test_set. "
        "Exit status: 0 passed, 1 failed, 2 bad input.",
        allow_abbrev=False,
    )
    verify.set_defaults(command=_verify)
    add = verify.add_argument
    add("truth", type=Path, metavar="TRUTH", help="CSV: each test set's parameters, from the prior")
    add("draws", type=Path, metavar="DRAWS", help="CSV, or a folder of them: a row for each draw")
    add(
        "--data",
        type=Path,
        metavar="FILE",
        help="CSV: the data, to catch a method that ignores them",
    )
    add("--out", type=Path, default="verification", metavar="DIR", help="(default: verification)")
    return parser
