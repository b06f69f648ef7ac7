"""What the examples share: their command line, their table of figures and their pictures."""

import argparse
import inspect
import math
import sys
from pathlib import Path
from typing import NamedTuple

import ibmpop as ibm
import matplotlib.pyplot as plt
import numpy as np

OUTPUT = Path(__file__).parent / "output"


class Figure(NamedTuple):
    """A result beside its known value, and the standard error of their difference."""

    name: str
    found: float
    known: float
    error: float


def mean(name, samples, known, known_error=0.0):
    """The mean of independent samples."""
    samples = np.asarray(samples, dtype=float)
    return Figure(name, samples.mean(), known, math.hypot(samples.std(ddof=1) / math.sqrt(len(samples)), known_error))


def count(name, found, expected):
    """A count of events beside the integral of their intensity."""
    return Figure(name, found, expected, math.sqrt(expected))


def panels(columns, rows=1, **options):
    """A row, or rows, of empty axes."""
    figure, axes = plt.subplots(rows, columns, figsize=(10, 3.8 * rows), layout="constrained", **options)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def output(name):
    """The path for a picture."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    print(f"Saving {OUTPUT / name}")
    return OUTPUT / name


def save(name):
    """Save the current figure and close it."""
    plt.savefig(output(name), dpi=90)
    plt.close()


def show(figures):
    """Print figures as a table."""
    width = max(len(figure.name) for figure in figures)
    print(f"\n{'':{width}} {'found':>12} {'known':>12} {'std. error':>11}")
    for name, found, known, error in figures:
        digits = max(0, 1 - math.floor(math.log10(error))) if error else 0
        print(f"{name:{width}} {found:12,.{digits}f} {known:12,.{digits}f} {error:11,.{digits}f}")


def command(main):
    """Run `main` with its arguments as options: ints, or files where the default is None."""
    parser = argparse.ArgumentParser(description=inspect.getmodule(main).__doc__)
    for name, argument in inspect.signature(main).parameters.items():
        if argument.default is None:
            parser.add_argument(f"--{name}", type=Path, metavar="FILE", help="default: synthetic")
        else:
            parser.add_argument(f"--{name}", type=int, default=argument.default, help="default: %(default)s")
    try:
        show(main(**vars(parser.parse_args())))
    except (ibm.Error, OSError) as error:
        sys.exit(f"{type(error).__name__}: {error}")
