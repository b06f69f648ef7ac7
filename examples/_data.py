"""The examples' inputs: the user's files, or else synthetic tables from formulas."""

import itertools
from xml.etree import ElementTree

import ibmpop as ibm
import numpy as np
import polars as pl

AGE, MALE, IMD = pl.col("age"), pl.col("male"), pl.col("imd")


def grid(**axes):
    """Every combination of the values of the axes."""
    return pl.DataFrame(list(itertools.product(*axes.values())), schema=list(axes), orient="row")


def is_synthetic(path, what):
    """Say where an input comes from."""
    print(f"{what}: {'synthetic, from a formula' if path is None else path}")
    return path is None


def _latest(frame):
    if "year" not in frame.columns:
        return frame
    print(f"  year {frame['year'].max()}")
    return frame.filter(year=frame["year"].max()).drop("year")


def _keys(quintiles):
    return {"male": [False, True], **({"imd": range(1, 6)} if quintiles else {})}


def pyramid(path, quintiles=False):
    """Counts by age and sex, and perhaps by deprivation quintile `imd`."""
    if not is_synthetic(path, "Pyramid"):
        return _latest(ibm.read_pyramid(path))
    boom = 1 + 0.3 * (-(((AGE - 48) / 9) ** 2)).exp()
    survivors = (-((AGE / (82 - 3 * MALE)) ** 7)).exp()
    youth = 1 + (IMD - 3) * (40 - AGE) / 200 if quintiles else 1
    return grid(age=range(100), **_keys(quintiles)).with_columns(count=boom * survivors * youth)


def mortality(path, quintiles=False):
    """Death rates by age and sex, and perhaps by `imd`. The last known rate holds at all greater ages."""
    keys = _keys(quintiles)
    if not is_synthetic(path, "Mortality"):
        rates = _latest(ibm.read_rates(path)).drop("age_end").sort("age")
        return rates.with_columns(pl.col("rate").forward_fill().over(set(keys) & set(rates.columns) or True))
    rate = (1 + 0.5 * MALE) * (3e-3 * (-2.0 * AGE).exp() + 1e-4 + 1.2e-5 * (0.1 * AGE).exp())
    return grid(age=range(111), **keys).with_columns(rate=rate * (0.55 + 0.15 * IMD if quintiles else 1))


def fertility(path):
    """Births per woman and year, in closed bands of age."""
    if not is_synthetic(path, "Fertility"):
        return _latest(ibm.read_rates(path)).with_columns(pl.col("age_end").fill_null(AGE + 1))
    return grid(age=range(15, 50)).with_columns(age_end=AGE + 1, rate=0.125 * (-(((AGE - 30) / 8) ** 2)).exp())


def lee_carter(path):
    """`ages, a, b, k`, fitted to 30 years of a forecast for men over 65. The mean of `b` is 1."""
    if is_synthetic(path, "Mortality forecast"):
        ages = np.arange(65, 101)
        return ages, np.log(0.009) + 0.11 * (ages - 65), np.linspace(1.7, 0.3, 36), -0.015 * (np.arange(30) - 14.5)
    rates = ibm.read_rates(path).filter(AGE >= 65, pl.col("year") < pl.col("year").min() + 30)
    rates = rates.filter("male") if "male" in rates.columns else rates
    surface = rates.sort("year", "age").pivot("year", index="age", values="rate").drop_nulls()
    surface = surface.filter(pl.all_horizontal(pl.all() > 0))
    if surface.width != 31:
        raise ibm.DataError(f"the forecast needs 30 years, and {path} has {surface.width - 1}")
    logs = np.log(surface.drop("age").to_numpy())
    a = logs.mean(axis=1)
    u, s, v = np.linalg.svd(logs - a[:, None])
    return surface["age"].to_numpy(), a, u[:, 0] / u[:, 0].mean(), s[0] * v[0] * u[:, 0].mean()


def _xtbml(path):
    """The two tables of a file in the SOA's XML format, which holds probabilities and counts durations from 1."""
    try:
        early, late = ElementTree.parse(path).findall("Table/Values")
    except (ElementTree.ParseError, ValueError) as error:
        raise ibm.DataError(f"{path} must hold a select table and an ultimate one: {error}") from None

    def cells(axis):
        return [(int(cell.get("t")), float(cell.text)) for cell in axis.iter("Y") if cell.text]

    rows = [(int(axis.get("t")), year - 1, year, q) for axis in early for year, q in cells(axis)]
    select = pl.DataFrame(rows, ["issue_age", "duration", "duration_end", "rate"], orient="row")
    ultimate = pl.DataFrame(cells(late), ["age", "rate"], orient="row")
    rate = (-(1 - pl.col("rate")).log()).clip(0, 1e9)
    return select.with_columns(rate=rate), ultimate.with_columns(rate=rate)


def select_and_ultimate(path):
    """Death rates by issue age and duration, and by age once the select period is over."""
    if not is_synthetic(path, "Select and ultimate table"):
        if path.suffix.lower() == ".xml":
            return _xtbml(path)
        return ibm.read_rates(path, sheet=1), ibm.read_rates(path, sheet=2)
    duration = pl.col("duration")

    def force(age):
        return 3e-4 + 1.2e-5 * (0.1 * age).exp()

    select = grid(issue_age=range(20, 91), duration=range(25)).with_columns(
        duration_end=duration + 1, rate=force(pl.col("issue_age") + duration) * (1 - 0.6 * 0.8**duration)
    )
    return select, grid(age=range(20, 131)).with_columns(rate=force(AGE))
