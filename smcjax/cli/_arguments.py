"""The commands and their flags."""

import argparse
import functools
from typing import Any, NoReturn

from smcjax._plan.defaults import PLAIN
from smcjax._version import __version__
from smcjax.cli._models import BUILT_IN, EXACT
from smcjax.cli._structural import OBSERVATIONS
from smcjax.filters.twisted._filter import TWISTED

_EXIT_CODES = "Exit codes: 0 success, 1 a failed or unconverged run, 2 bad input."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, epilog=_EXIT_CODES, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"smcjax: error: {message}. See `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _Parser(prog="smcjax", description="Fit state-space models, and forecast with them.")
    top.add_argument("--version", action="version", version=f"smcjax {__version__}")
    top.set_defaults(data=None, model=None, params=None, out=None, checkpoint=None, float64=False)
    top.set_defaults(series=None, per_series=[])
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    fit = command("fit", "Estimate the parameters, with standard errors. Writes JSON.")
    _add_task(fit)
    _add_panel(fit)
    _add_search(fit)
    posterior = command("posterior", "Sample the posterior of the parameters. Writes JSON.")
    _add_task(posterior)
    _add_panel(posterior)
    _add_sampling(posterior)
    predict = command("predict", "Fit a model, and forecast with it. Writes CSV.")
    _add_task(predict)
    _add_forecast(predict)
    _add_search(predict)
    for name, given in (("filter", "the data so far"), ("smooth", "all the data")):
        task = command(name, f"Estimate the state at each step from {given}. Writes CSV.")
        _add_task(task)
        text = "add these quantiles of the state, such as 0.05,0.95"
        task.add_argument("--quantiles", type=_levels, metavar="LEVELS", help=text)
    _add_simulation(command("simulate", "Draw a series from a model. Writes CSV."))
    _add_run(command("demo", "Fit stochastic volatility to the bundled oil prices."))
    _add_run(command("check", "Test this machine's device against exact answers, and time it."))
    return top


def _add_run(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--seed",
        type=functools.partial(_whole_number, least=0, most=2**32 - 1),
        default=0,
        metavar="N",
        help="the seed of the random numbers (default: 0)",
    )
    command.add_argument(
        "--quiet", action="store_true", help="show no progress or summary, only warnings and errors"
    )
    command.add_argument(
        "--no-cache", action="store_true", help="neither read nor keep compiled programs on disk"
    )


def _add_model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help=f"FILE.py:NAME, or one of {', '.join(BUILT_IN)}")
    add(
        "--params",
        metavar="JSON",
        help="parameters, as JSON, a JSON file or a fit's output (default: the model's start)",
    )
    add("--out", metavar="FILE", help="where to write the result (default: standard output)")
    add("--float64", action="store_true", help="compute in double precision")
    _add_run(command)
    _add_components(command)


def _add_components(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "the model structural, whose regressors are the inputs"
    ).add_argument
    defaults = {"level": "random", "slope": "none", "seasonal": "random if there is a period"}
    for name, default in defaults.items():
        add(f"--{name}", choices=["none", "fixed", "random"], help=f"(default: {default})")
    period = functools.partial(_whole_number, least=2)
    add("--period", type=period, metavar="N", help="the steps in a cycle of the seasons")
    order = functools.partial(_whole_number, least=0)
    add("--ar", type=order, metavar="P", help="the order of an autoregression (default: 0)")
    text = "the noise; for counts, the signal is the mean's logarithm (default: normal)"
    add("--observation", choices=list(OBSERVATIONS), help=text)


def _add_forecast(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("the forecast")
    length, add = group.add_mutually_exclusive_group(required=True).add_argument, group.add_argument
    length("--horizon", type=_whole_number, metavar="N", help="the number of steps ahead")
    length("--future", metavar="FILE", help="a CSV file of the inputs, a row for each step ahead")
    text = "the quantiles to report (default: 0.025,0.5,0.975)"
    add("--quantiles", type=_levels, default=[0.025, 0.5, 0.975], metavar="LEVELS", help=text)
    add("--states", action="store_true", help="forecast the hidden states too")
    add("--no-fit", action="store_true", help="take --params as known, and do not fit")


def _add_reading(group: Any) -> None:
    add = group.add_argument
    add(
        "--input",
        action="append",
        default=[],
        metavar="NAME",
        help="a column for the model's ctx.inputs; repeat it for several",
    )
    add("--label", metavar="NAME", help="the column that names the rows (default: one of times)")
    add("--encoding", metavar="NAME", help="the file's encoding, if it is not UTF-8 or UTF-16")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")


def _add_task(command: argparse.ArgumentParser) -> None:
    _add_model(command)
    command.add_argument("data", metavar="DATA", help="a CSV file, or - for standard input")
    command.add_argument(
        "--method",
        choices=["particle", "twisted", "kalman"],
        help=f"how to filter (default: kalman for {' and '.join(EXACT)}; otherwise particle; but "
        "without --particles, the best of the three for structural, fit, posterior and predict)",
    )
    command.add_argument(
        "--particles",
        type=_whole_number,
        metavar="N",
        help=f"the number of particles (default: {PLAIN.num_particles}, which a fit "
        f"raises if need be; {TWISTED.num_particles} for twisted)",
    )
    group = command.add_argument_group("reading the data")
    group.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="NAME",
        help="a column of observations; repeat it for several (default: the only numeric one)",
    )
    _add_reading(group)


def _add_panel(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("many series in one long file").add_argument
    add("--series", metavar="NAME", help="the column that names each row's series")
    add(
        "--per-series",
        action="append",
        default=[],
        metavar="NAME",
        help="a parameter that each series has for itself; repeat it for several",
    )


def _add_search(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the search").add_argument
    add(
        "--fixed",
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="a parameter to hold; repeat it for several",
    )
    add(
        "--free",
        action="append",
        default=[],
        metavar="NAME",
        help="a parameter to estimate, while the others are held; repeat it for several",
    )
    add(
        "--starts",
        type=_whole_number,
        default=1,
        metavar="N",
        help="fit from N starts and keep the best (default: 1)",
    )
    add(
        "--max-steps",
        type=_whole_number,
        default=2000,
        metavar="N",
        help="the most gradients to compute from one start (default: 2000)",
    )
    add(
        "--max-seconds",
        type=float,
        metavar="S",
        help="after this long on one start, give the best point so far",
    )
    add("--checkpoint", metavar="DIR", help="save progress here; the same command then resumes")


def _add_sampling(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the posterior").add_argument
    add(
        "--prior",
        action="append",
        required=True,
        metavar="NAME=LAW",
        help='such as "phi=Uniform(-1, 1)"; repeat it for each parameter that is not to be held',
    )
    add(
        "--ess",
        type=_whole_number,
        default=1000,
        metavar="N",
        help="the effective sample size to reach (default: 1000)",
    )
    add("--max-seconds", type=float, metavar="S", help="after this long, give the draws so far")
    add("--checkpoint", metavar="DIR", help="save progress here; the same command then resumes")


def _add_simulation(command: argparse.ArgumentParser) -> None:
    _add_model(command)
    command.add_argument("--states", action="store_true", help="write the hidden states too")
    length = command.add_mutually_exclusive_group(required=True)
    length.add_argument("--steps", type=_whole_number, metavar="N", help="the number of steps")
    length.add_argument("--data", metavar="FILE", help="a CSV file of inputs, a row for each step")
    _add_reading(command.add_argument_group("reading --data"))


def _whole_number(text: str, least: int = 1, most: int = 2**31 - 1) -> int:
    if not (text.isdecimal() and least <= int(text) <= most):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")
    return int(text)


def _levels(text: str) -> list[float]:
    try:
        levels = [float(part) for part in text.split(",")]
    except ValueError:
        levels = []
    # "0,05" is a decimal comma, and "0,1" may be one.
    if not levels or not all(0 < level < 1 for level in levels):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of levels between 0 and 1, such as 0.05,0.95"
        )
    return list(dict.fromkeys(levels))
