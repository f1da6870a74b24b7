"""Standard normals inside a kernel: a xoshiro128++ stream for each path, and Box-Muller.

They are made in float32 whatever the run's type, and reach 6.6 standard deviations.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsens.backends.base import Paths
from torchsens.backends.fused.device import Device
from torchsens.backends.normals import GOLDEN, MIXERS


def _fit(function: Callable[[Any], Any], degree: int, low: float, high: float) -> list[float]:
    """The coefficients of its Chebyshev interpolant on [low, high], lowest power first."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return list(map(float, series.convert(kind=np.polynomial.Polynomial).coef.real))


# Each is within 1e-6 of its function, and a third of the cost of a general-purpose one.
_LOG = _fit(lambda m: -2 * np.log1p(m) / m, 6, math.sqrt(0.5) - 1, math.sqrt(2) - 1)
_SIN = _fit(lambda s: np.sin(np.sqrt(s) * math.pi / 2) / np.sqrt(s), 3, 0, 1)
_COS = _fit(lambda s: np.cos(np.sqrt(s) * math.pi / 2), 4, 0, 1)
_ONE, _ROOT_HALF = 0x3F800000, 0x3F3504F3  # as bits of a float32


def seed_words(device: Device, paths: Paths) -> list[Any]:
    """Four words for each path: two outputs of SplitMix64, at a place set by the path's number."""
    dr, types = device.dr, device.types
    offset = dr.opaque(types.UInt64, (paths.key + 2 * paths.first * GOLDEN) % 2**64)
    counter = offset + dr.arange(types.UInt64, paths.size) * types.UInt64(2 * GOLDEN % 2**64)
    words = []
    for bits in (counter, counter + types.UInt64(GOLDEN)):
        for shift, factor in MIXERS:
            bits = (bits ^ bits >> shift) * types.UInt64(factor)
        words += [types.UInt32(bits), types.UInt32(bits >> 32)]
    dr.eval(words)
    return words


class Stream:
    """The generator inside a kernel, which advances its `words` as it draws.

    Normals come in pairs. If a step needs an odd number, two steps share the last pair.
    """

    def __init__(self, device: Device, words: list[Any]) -> None:
        self.dr, self.types, self.words = device.dr, device.types, list(words)

    def _bits(self) -> Any:
        """The next 32 bits of xoshiro128++."""
        a, b, c, d = self.words
        total = a + d
        result = (total << 7 | total >> 25) + a
        c, d = c ^ a, d ^ b
        self.words = [a ^ d, b ^ c, c ^ b << 9, d << 11 | d >> 21]
        return result

    def _polynomial(self, x: Any, coefficients: list[float]) -> Any:
        result = self.types.Float(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = self.dr.fma(result, x, coefficient)
        return result

    def pair(self) -> list[Any]:
        """Two independent normals, by Box-Muller."""
        dr, Float, Int, UInt = self.dr, self.types.Float, self.types.Int32, self.types.UInt32
        radial, angular = self._bits(), self._bits()
        # Write a uniform number as 2^e (1 + m), with m small: its log is e log 2 + log1p m.
        uniform = dr.fma(Float(Int(radial >> 1)), 2.0**-31, 2.0**-32)
        bits = dr.reinterpret_array(Int, uniform) + (_ONE - _ROOT_HALF)
        m = dr.reinterpret_array(Float, (bits & 0x7FFFFF) + _ROOT_HALF) - 1
        exponent = Float((bits >> 23) - 127)
        radius = dr.sqrt(dr.fma(exponent, -2 * math.log(2), m * self._polynomial(m, _LOG)))
        # An angle on the right half of the circle; the spare low bit mirrors it to the left.
        angle = Float(Int(angular)) * 2.0**-31
        square = angle * angle
        right = dr.reinterpret_array(UInt, radius * self._polynomial(square, _COS))
        cosine = dr.reinterpret_array(Float, right ^ radial << 31)
        return [radius * angle * self._polynomial(square, _SIN), cosine]

    def draw(self, count: int, spare: Any, second: Any) -> tuple[list[Any], Any]:
        """`count` normals and the new spare. `second` says if this is the second step of two."""
        normals = [normal for _ in range(count // 2) for normal in self.pair()]
        if count % 2 == 0:
            return normals, spare
        if second is True:
            return [*normals, spare], spare
        before = self.words
        last, new_spare = self.pair()
        if second is not False:
            last = self.dr.select(second, spare, last)
            self.words = [self.dr.select(second, a, b) for a, b in zip(before, self.words)]
        return [*normals, last], new_spare
