"""The link functions between a score and the probability of the second of two classes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special


class Link(NamedTuple):
    """An inverse link and its log. `reach` is the largest plausible score under a forest prior."""

    probability: Callable[[np.ndarray], np.ndarray]
    log_probability: Callable[[np.ndarray], np.ndarray]
    reach: float


LINKS = {
    "probit": Link(special.ndtr, special.log_ndtr, 3.0),
    "logit": Link(special.expit, special.log_expit, 6.0),
}
