"""What tables, predictions and plots need from the assembled results class."""

from collections.abc import Callable
from typing import Literal

import pandas as pd

from mominq.results._estimate import SetEstimates

Method = Literal["auto", "closed_form", "projection", "profile", "regularized"]


class Reporting(SetEstimates):
    """Base of the groups of methods that report the default interval, which `MomentResults` chooses."""

    _conf_int: Callable[..., pd.DataFrame]
    _automatic_method: Callable[..., tuple[Method, str]]
