"""A logarithm in plain arithmetic, so that a loop over it vectorises. It is good to 2 ulp."""

import math

import numpy as np

from pbmstream.estimators.jit import inline

_MANTISSA_BITS = 52
_LOWEST_MANTISSA = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST = float(np.finfo(float).smallest_normal)
_LOG_2 = math.log(2)
_SERIES = tuple(1 / odd for odd in range(19, 1, -2))  # of atanh(s)/s in s², less its first term


@inline
def vector_log(x: float) -> float:
    """log x = k·log 2 + 2·atanh((m − 1)/(m + 1)), where x = 2^k·m and m lies within √2 of 1.

    An x under 2e-308 is taken as that, and one that is not finite gives NaN.
    """
    bits = np.float64(_SMALLEST if x < _SMALLEST else x).view(np.int64)
    exponent = (bits - _LOWEST_MANTISSA) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    square, series = s * s, 0.0
    for term in range(len(_SERIES)):
        series = (series + _SERIES[term]) * square
    return np.int32(exponent) * _LOG_2 + (2 * s + 2 * s * series) + (x - x)
