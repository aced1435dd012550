"""Binary extension fields, as tables."""

import functools

import numpy as np

POLYNOMIALS = {1: 0x3, 4: 0x13, 8: 0x11D, 10: 0x409, 12: 0x1053}
"""Primitive polynomials by degree. Those of GF(16) and GF(256) are the ones of RFC 8681 and ISA-L."""


@functools.cache
def powers(bits: int) -> np.ndarray:
    """x^0, x^1, ... in GF(2^bits): every element but 0, once.

    >>> powers(4)[:6].tolist()
    [1, 2, 4, 8, 3, 6]
    """
    values = [1]
    for _ in range(2**bits - 2):
        doubled = values[-1] << 1
        values.append(doubled ^ POLYNOMIALS[bits] if doubled >> bits else doubled)
    return np.array(values)


def logarithms(bits: int) -> np.ndarray:
    """The inverse of `powers`, with 0 in the place of 0."""
    table = np.zeros(2**bits, int)
    table[powers(bits)] = np.arange(2**bits - 1)
    return table


@functools.cache
def inverses(bits: int) -> np.ndarray:
    """1/a for each element a of a field of up to 256, and 0 for any other byte."""
    table = np.zeros(256, np.uint8)
    table[1 : 2**bits] = powers(bits)[-logarithms(bits)[1:]]
    return table


@functools.cache
def byte_products(bits: int) -> np.ndarray:
    """[c, b] is the byte b, read as 8 / bits elements, times c. Rows past the field's size are 0.

    >>> hex(byte_products(4)[2, 0x81])
    '0x32'
    """
    size, logs = 2**bits, logarithms(bits)
    products = powers(bits)[(logs[:, None] + logs) % (size - 1)]
    products[0] = products[:, 0] = 0
    table = np.zeros((256, 256), np.uint8)
    table[:size] = sum(products[:, (np.arange(256) >> shift) % size] << shift for shift in range(0, 8, bits))
    return table
