"""Finding the model that a function of PyMC is working on, where it passes none and opens no context."""

import inspect
from collections.abc import Callable
from typing import Any

from pymc import Model


def model_of_caller(*functions: Callable[..., Any]) -> Model | None:
    """The ``model`` of the innermost running call of one of these functions."""
    codes = {inspect.unwrap(function).__code__ for function in functions}
    frame = inspect.currentframe()
    while frame is not None and frame.f_code not in codes:
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get("model")
