"""Elementary functions as plain arithmetic, so that a loop that calls them vectorises. The library's do not."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import lower_builtin, type_callable

from pymc_quantile.core.compiled import Function, kernel
from pymc_quantile.core.special import HALF_LOG_TWO_PI, STIRLING

# Loops are padded to whole vectors of this many doubles.
LANES = 8
_LOG_TWO = math.log(2.0)
_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_TAN_EIGHTH_TURN = math.tan(math.pi / 8)
# Taylor series, highest power first, each long enough for a double on the range that it serves.
_ATANH = tuple(1 / (2 * n + 1) for n in range(9, -1, -1))
_ATAN = tuple((-1) ** n / (2 * n + 1) for n in range(18, -1, -1))
_EXP = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(14, -1, -1))
_REMAINDER = STIRLING[::-1]


def _inlined(function: Function) -> Function:
    return kernel(function, fastmath={"contract"}, forceinline=True)


def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """From the highest power. Kernels get it written out, since an inner loop stops vectorisation."""
    return float(np.polyval(coefficients, x))


@type_callable(polynomial)
def _type_polynomial(context: Any) -> Any:
    return lambda coefficients, x: types.float64


@lower_builtin(polynomial, types.UniTuple, types.float64)
def _write_polynomial(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    coefficients, x = arguments
    terms = [builder.extract_value(coefficients, index) for index in reversed(range(len(signature.args[0])))]
    # Estrin's scheme: neighbours pair up, so that the steps need not wait for one another.
    while len(terms) > 1:
        pairs = [
            builder.fadd(low, builder.fmul(high, x, flags=["contract"]), flags=["contract"])
            for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms = pairs + terms[2 * len(pairs) :]
        x = builder.fmul(x, x)
    return terms[0]


@_inlined
def log(x: float) -> float:
    """For positive x."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _BITS_OF_ROOT_HALF) >> 52
    near_one = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return float(power * _LOG_TWO + 2.0 * ratio * polynomial(_ATANH, ratio * ratio))


@_inlined
def exp(x: float) -> float:
    """With x held within ±700."""
    x = min(max(x, -700.0), 700.0)
    power = np.rint(x * (1 / _LOG_TWO))
    scale = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    return float(scale * polynomial(_EXP, x - power * _LOG_TWO))


@_inlined
def cos(x: float) -> float:
    """With a small absolute error."""
    x -= np.rint(x * (0.5 / math.pi)) * (2.0 * math.pi)
    return polynomial(_COS, x * x)


@_inlined
def sin(x: float) -> float:
    """With a small absolute error."""
    return cos(x - 0.5 * math.pi)


@_inlined
def angle(real: float, imaginary: float) -> float:
    """The argument of a complex number other than 0."""
    short = min(abs(real), abs(imaginary))
    long = max(abs(real), abs(imaginary))
    is_wide = short > _TAN_EIGHTH_TURN * long
    tangent = (short - long if is_wide else short) / (short + long if is_wide else long)
    result = tangent * polynomial(_ATAN, tangent * tangent) + (math.pi / 4 if is_wide else 0.0)
    result = math.pi / 2 - result if abs(imaginary) > abs(real) else result
    return math.copysign(math.pi - result if real < 0.0 else result, imaginary)


@_inlined
def log_gamma(x: float) -> float:
    """For positive x under 1e37, by Stirling's series eight steps up."""
    product = x * (x + 1.0) * (x + 2.0) * (x + 3.0) * ((x + 4.0) * (x + 5.0) * (x + 6.0) * (x + 7.0))
    x += 8.0
    remainder = polynomial(_REMAINDER, 1.0 / (x * x)) / x
    return (x - 0.5) * log(x) - x + HALF_LOG_TWO_PI + remainder - log(product)
