"""The limits of a model in large populations, worked out from the model itself (the extra `approx`).

The model's traits must be bools and categories, its effects may draw only `bernoulli` and `choice`, and it must read
no age and schedule nothing. `population`, `observe`, `times`, `start` and `params` are those of `Model.simulate`.
"""

from ibmpop.approx._fluid import linear_noise, mean_field
from ibmpop.approx._master import master_equation
from ibmpop.approx._spectrum import spectrum
from ibmpop.approx._steps import diffusion, tau_leap

__all__ = ["diffusion", "linear_noise", "master_equation", "mean_field", "spectrum", "tau_leap"]
