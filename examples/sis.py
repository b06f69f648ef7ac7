"""An infection without immunity: exact paths beside five approximations of the same model."""

import math

import _report
import ibmpop as ibm
import numpy as np
import polars as pl
from ibmpop import I, J

model = ibm.Model(
    traits={"ill": bool},
    events=[
        ibm.swap(3 * ibm.mean(J.ill), where=~I.ill, set={"ill": True}, name="infection"),
        ibm.swap(1, where=I.ill, set={"ill": False}, name="recovery"),
    ],
)
town = {"ill": [True] * 10 + [False] * 990}
observe = {"ill": ibm.count(J.ill)}
LEVEL, SD = 666.17, 18.28


def main(runs=1000):
    watch = {"observe": observe, "times": np.arange(301) / 20}
    paths = {
        "Exact": model.replicate(town, n=runs, until=15, seed=1, **watch),
        "Poisson steps": ibm.approx.tau_leap(model, town, dt=0.01, n=runs, seed=2, **watch),
        "Itô diffusion": ibm.approx.diffusion(model, town, dt=0.01, n=runs, seed=3, **watch),
    }
    mean_field = ibm.approx.mean_field(model, town, **watch)
    van_kampen = ibm.approx.linear_noise(model, town, **watch)
    law = ibm.approx.master_equation(model, town, observe=observe, times=[15])
    # The infection dies out early with a chance of about 3**-10. The known figures are of the runs where it lasts.
    law = law.filter(pl.col("ill") > 0).with_columns(pl.col("probability") / (1 - law.filter(ill=0)["probability"][0]))
    paths = {name: frame.filter(pl.col("ill").min().over("replicate") > 0) for name, frame in paths.items()}

    course, ends, memory = _report.panels(3)
    figures = []
    for (name, frame), colour in zip(paths.items(), ["#0072B2", "#D55E00", "#009E73"], strict=True):
        first, last = frame.filter(replicate=0), frame.filter(time=15)["ill"]
        course.plot(first["time"], first["ill"], color=colour, lw=1, label=name)
        ends.hist(last, np.arange(600.5, 735, 8), density=True, histtype="step", color=colour)
        figures.append(_report.mean(f"{name}: level", last, LEVEL))
        figures.append(_report.Figure(f"{name}: sd", last.std(), SD, SD / math.sqrt(2 * runs)))
    times, middle, sd = van_kampen["time"], van_kampen["ill"], van_kampen["ill_sd"]
    course.plot(mean_field["time"], mean_field["ill"], "k--", lw=1, label="Mean field")
    course.fill_between(times, middle - 2 * sd, middle + 2 * sd, color="0.88", label="van Kampen, 2 sd")
    course.set(xlabel="Time", ylabel="Ill")
    near = law.filter(pl.col("ill").is_between(600, 735)).sort("ill")
    ends.plot(near["ill"], near["probability"], "k", lw=1, label="Master equation")
    ends.set(xlabel="Ill at time 15", ylabel="Probability", ylim=(0, 0.028))

    # Around the level, the fluctuations are an Ornstein-Uhlenbeck process.
    late = paths["Exact"]["ill"].to_numpy().reshape(-1, 301)[:, 160:] - LEVEL
    lags = np.arange(41) / 20
    correlations = np.array([(late[:, :100] * late[:, k : k + 100]).mean(axis=1) for k in range(41)]) / SD**2
    memory.plot(lags, correlations.mean(axis=1), ".", color="#0072B2", label="Exact")
    memory.plot(lags, np.exp(-2 * lags), "k", lw=1, label="exp(-2 lag)")
    memory.set(xlabel="Lag", ylabel="Correlation")
    for ax in course, ends, memory:
        ax.legend(frameon=False)
    _report.save("sis.png")

    level = (law["ill"] * law["probability"]).sum()
    spread = math.sqrt(((law["ill"] - level) ** 2 * law["probability"]).sum())
    return [
        *figures,
        _report.mean("Exact: correlation at lag 0.5", correlations[10], math.exp(-1)),
        # These are not random: their error is the rounding of the known value.
        _report.Figure("Master equation: level", level, LEVEL, 0.005),
        _report.Figure("Master equation: sd", spread, SD, 0.005),
        _report.Figure("Mean field: level", mean_field["ill"][-1], 666.67, 0.005),
        _report.Figure("van Kampen: sd", sd[-1], 18.26, 0.005),
    ]


if __name__ == "__main__":
    _report.command(main)
