"""Individuals who swap between two states, from an even start."""

import _report
import ibmpop as ibm
import numpy as np
from ibmpop import I, J

model = ibm.Model(
    traits={"state": ["A", "B"]},
    events=[
        ibm.swap(0.1, where=I.state == "A", set={"state": "B"}, name="to B"),
        ibm.swap(0.3, where=I.state == "B", set={"state": "A"}, name="to A"),
    ],
)


def main(size=10_000):
    people = ibm.populate({"state": ["A", "B"], "count": [size // 2, size // 2]})
    times = np.linspace(0, 20, 201)
    run = model.simulate(people, until=20, seed=1, observe={"share in A": ibm.mean(J.state == "A")}, times=times)
    known = 0.75 - 0.25 * np.exp(-0.4 * times)

    left, right = _report.panels(2)
    ibm.plot.series(run, ax=left).plot(times, known, "k--", lw=1, label="0.75 - 0.25 exp(-0.4 t)")
    left.legend(frameon=False)
    for row, spells in enumerate(run.spells.filter(run.spells["id"] % (size // 20) == 0).partition_by("id")):
        colours = ["#0072B2" if state == "A" else "#D55E00" for state in spells["state"]]
        right.hlines([row] * spells.height, spells["start"], spells["stop"], colors=colours, lw=6)
    right.set(xlabel="Time", yticks=[], title="The spells of 20 individuals; A is blue")
    _report.save("two_states.png")

    # Each individual is a Bernoulli trial, whose chance depends on where it started.
    from_a, from_b = 0.75 + 0.25 * np.exp(-0.4 * times), 0.75 - 0.75 * np.exp(-0.4 * times)
    error = np.sqrt((from_a * (1 - from_a) + from_b * (1 - from_b)) / (2 * size))
    share = run.series["share in A"]
    return [_report.Figure(f"Share in A at t = {times[k]:g}", share[k], known[k], error[k]) for k in (10, 50, 200)]


if __name__ == "__main__":
    _report.command(main)
