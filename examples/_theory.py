"""Expected numbers by the McKendrick equation, worked out without ibmpop."""

import numpy as np


def expected_alive(founders, *, loss, inflow, years, age_max, step=0.02):
    """The expected size of a population after some years.

    Args:
        founders: Their ages.
        loss: The rate of leaving, as a function of ages and a time.
        inflow: The newcomers per year in each cell of age, as a function of the cells' ages and counts.
        years: The horizon.
        age_max: The age at which everyone dies.
        step: The width of a cell, in age and in time.
    """
    counts, edges = np.histogram(founders, round(age_max / step), (0, age_max))
    ages = edges[1:] - step / 2
    for k in range(round(years / step)):
        half_step = np.exp(-loss(ages, (k + 0.5) * step) * step / 2)
        counts = (counts + inflow(ages, counts) * step / 2) * half_step
        counts = np.append(0, counts[:-1]) * half_step
        counts += inflow(ages, counts) * step / 2
    return counts.sum()
