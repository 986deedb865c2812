"""What every method asks of the numbers that it is given."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aqdaq.errors import InputError

# Far beyond any measurement, and small enough that fourth powers stay finite.
LARGEST = 1e30


def finite(name: str, value: float) -> float:
    if not abs(value) <= LARGEST:
        raise InputError(f"{name} is {value:g}. Give a finite number, no larger than {LARGEST:g}.")
    return value


def not_negative(name: str, value: float) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name} is {value:g}, and cannot be negative. Give zero or more.")
    return value


def positive(name: str, value: float) -> float:
    if finite(name, value) < 1 / LARGEST:
        raise InputError(f"{name} is {value:g}. Give a number above zero.")
    return value


def degrees_of_freedom(name: str, dof: float | None) -> float:
    """Omitted degrees of freedom are infinite."""
    if dof is not None and not dof >= 1:
        raise InputError(f"{name} has {dof:g} degrees of freedom. Give 1 or more, or leave them out for infinite.")
    return math.inf if dof is None else dof


def probability(name: str, value: float) -> float:
    if not 0.5 <= value <= 0.999999:
        raise InputError(f"{name} is {value:g}. Give a fraction from 0.5 to 0.999999, such as 0.95.")
    return value


def numbers(name: str, values: ArrayLike) -> NDArray[np.float64]:
    array = np.asarray(values, float)
    for index in np.flatnonzero(~(np.abs(array) <= LARGEST))[:1]:
        finite(f"{name} {index + 1}", float(array.flat[index]))
    return array
