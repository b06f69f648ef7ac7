"""Predators and prey on 3,200 sites: the mean field settles, yet chance keeps the populations cycling."""

import _report
import ibmpop as ibm
import numpy as np
from ibmpop import I, J

N = 3200
n, m = ibm.count(J.predator), ibm.count(~J.predator)
model = ibm.Model(
    traits={"predator": bool},
    events=[
        ibm.birth(0.2 * (N - n - m) / N, where=~I.predator),
        ibm.death(0.1 * n / N, where=~I.predator, name="prey death"),
        ibm.death(0.1, where=I.predator, name="predator death"),
        ibm.custom(0.5 * m / N, where=I.predator, partner=~J.predator, do=[ibm.remove(J), ibm.spawn()], name="meal"),
    ],
)
start = ibm.populate({"predator": [True, False], "count": [400, 900]})
observe = {"predators": n, "prey": m}
SETTLED, UNTIL = 300, 2300


def period(swings):
    """From the angle by which one unit of time turns the two deviations from the mean."""
    turn = np.linalg.lstsq(swings[:-1], swings[1:], rcond=None)[0]
    return 2 * np.pi / abs(np.angle(np.linalg.eigvals(turn)[0]))


def main(runs=40):
    paths = model.replicate(start, n=runs, until=UNTIL, observe=observe, times=range(UNTIL), seed=1)
    mean_field = ibm.approx.mean_field(model, start, observe=observe, times=range(UNTIL))
    swings = paths.select(*observe).to_numpy().reshape(runs, UNTIL, 2)[:, SETTLED:] - 640.0

    omega = 2 * np.pi * np.fft.rfftfreq(UNTIL - SETTLED)[1:100]
    power = (abs(np.fft.rfft(swings, axis=1)[:, 1:100]) ** 2).mean(axis=0) / (UNTIL - SETTLED)
    spectrum = ibm.approx.spectrum(model, start, observe=observe, omega=omega)

    left, right = _report.panels(2, width_ratios=[3, 2])
    ibm.plot.series(paths.head(600), ax=left).set_title("One run; the mean field is dashed")
    for k, (name, colour) in enumerate(zip(observe, ["#0072B2", "#D55E00"], strict=True)):
        left.plot(mean_field[name][:600], "--", color=colour, lw=1)
        right.plot(omega, power[:, k], ".", color=colour, ms=4)
        right.plot(omega, spectrum[name], color=colour, lw=1)
    right.set(xlabel="Angular frequency", ylabel="Power", title="The runs, and van Kampen's spectrum")
    _report.save("predator_prey.png")

    sds = np.sqrt((swings**2).mean(axis=1))
    return [
        *(_report.Figure(f"Mean field: {name}", mean_field[name][-1], 640, 0.005) for name in observe),
        _report.mean("Period", [period(run) for run in swings], 50, 0.3),
        _report.mean("Sd of predators", sds[:, 0], 50.6),
        _report.mean("Sd of prey", sds[:, 1], 66.9),
        _report.mean("Power of prey over van Kampen's", power[:, 1] / spectrum["prey"].to_numpy(), 1),
    ]


if __name__ == "__main__":
    _report.command(main)
