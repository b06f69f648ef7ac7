"""The evolution of size at birth when larger individuals win in competition, after Ferrière and Tran."""

import _report
import ibmpop as ibm
from ibmpop import I, J

alpha, beta, g = ibm.param("alpha", 1.0), ibm.param("beta", 2 / 300), ibm.param("g", 1.0)
mutant = ibm.clip(I.size0 + ibm.random.normal(0, 0.1), 0, 4)
gap = (I.size0 + g * I.age) - (J.size0 + g * J.age)


def build(method="auto"):
    return ibm.Model(
        traits={"size0": float},
        events=[
            ibm.birth(alpha * (4 - I.size0), child={"size0": ibm.where(ibm.random.bernoulli(0.03), mutant, I.size0)}),
            ibm.death(ibm.sum(beta * (1 - 1 / (1 + 1.2 * ibm.exp(-4 * gap))), method=method)),
        ],
        age_max=2,
    )


def compare_algorithms(founders, until):
    print(f"Seconds to reach time {until}; published: the full algorithm takes 17 to 100 times as long")
    print(f"{'alive':>7} {'randomized':>11} {'full':>8} {'ratio':>6}")
    for fertility, pressure in (1, 2 / 300), (1, 1 / 300), (1.5, 1 / 300), (2, 1 / 300):
        options = {"until": until, "params": {"alpha": fertility, "beta": pressure}, "seed": 1, "threads": 1}
        random, full = (build(method).simulate(founders, **options) for method in ("random", "full"))
        alive = random.at(until).height
        print(f"{alive:7,} {random.seconds:11.4f} {full.seconds:8.3f} {full.seconds / random.seconds:6.0f}")


def main(runs=20, timed=10):
    model = build()
    founders = ibm.populate({"age": [0], "age_end": [2], "size0": [1.06], "count": [900]}, seed=1)

    for ax, growth in zip(_report.panels(2, sharey=True), [1, 0.3], strict=True):
        lives = model.simulate(founders, until=500, params={"g": growth}, seed=1).population.gather_every(5)
        ax.plot(lives["birth"], lives["size0"], ",", color="#0072B2")
        ax.set(xlabel="Time of birth", ylabel="Size at birth", title=f"g = {growth}", xlim=(0, 500), ylim=(0, 4))
    _report.save("competition.png")
    compare_algorithms(founders, timed)

    # The known values are means of 400 runs of IBMPopSim 1.1.0.
    observe = {"alive": ibm.count(), "size0": ibm.mean(J.size0)}
    ends = model.replicate(founders, n=runs, until=500, observe=observe, times=[500], seed=1)
    return [
        _report.mean(f"Alive at time 500, mean of {runs} runs", ends["alive"], 366.2, 3.5),
        _report.mean("Their mean size at birth", ends["size0"], 2.5, 0.01),
    ]


if __name__ == "__main__":
    _report.command(main)
