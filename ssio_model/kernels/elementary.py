"""The exponential and the logarithm to about 14 digits, with no call or branch, so that loops over them vectorise."""

from ssio_model.kernels.c_types import Bits, bits_of, floor, from_bits, inlined

_LOG_2 = 0.6931471805599453
_LARGEST_POWER = 700.0  # of e; a double overflows soon after
_TWO_TO_52 = 4503599627370496.0  # a small whole number added to this appears in its lowest bits
_BITS_OF_HALF_ROOT_2 = 0x3FE6A09E667F3BCD
_BITS_OF_ONE = 0x3FF0000000000000


@inlined
def quick_exp(value: float) -> float:
    """A power of 2, times Taylor's series for the rest."""
    bounded = min(max(value, -_LARGEST_POWER), _LARGEST_POWER)
    twos = floor(bounded / _LOG_2 + 0.5)
    rest = bounded - twos * _LOG_2
    series = 1.0
    for order in range(12, 0, -1):
        series = 1 + series * rest * (1.0 / order)
    return series * from_bits(bits_of(twos + (_TWO_TO_52 + 1023)) << 52)


@inlined
def quick_log(value: float) -> float:
    """A power of 2 is split off, which leaves m within a factor of root 2 of 1, and log m = 2 artanh((m-1)/(m+1))."""
    one: Bits = _BITS_OF_ONE
    lowest: Bits = _BITS_OF_HALF_ROOT_2
    exponent = (bits_of(value) + one - lowest) >> 52
    rest = from_bits(bits_of(value) + one - (exponent << 52))
    ratio = (rest - 1) / (rest + 1)
    series = 0.0
    for order in range(17, 0, -2):
        series = 1.0 / order + series * ratio * ratio
    twos = from_bits(bits_of(1.0) | exponent << 40) * 4096 - (4096 + 1023)
    return twos * _LOG_2 + 2 * ratio * series
