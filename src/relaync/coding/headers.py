"""A packet's header: its P coefficients, packed from the low bits of each byte up. Spare bits are ignored."""

import numpy as np

from relaync.native.jit import helper
from relaync.native.words import copy_bytes


def header_size(packets: int, bits: int) -> int:
    """The bytes that P coefficients of `bits` bits take."""
    return -(-packets * bits // 8)


@helper
def pack(coefficients: np.ndarray, packets: int, bits: int, header: np.ndarray) -> None:
    """Write coefficients, given one per byte, as a header."""
    if bits == 8:
        copy_bytes(header, 0, coefficients, 0, packets)
        return
    for index in range(packets):
        place, shift = index * bits >> 3, index * bits & 7
        header[place] = (header[place] if shift else 0) | coefficients[index] << shift


@helper
def unpack(header: np.ndarray, packets: int, bits: int, coefficients: np.ndarray) -> None:
    """The inverse of `pack`."""
    if bits == 8:
        copy_bytes(coefficients, 0, header, 0, packets)
        return
    for index in range(packets):
        coefficients[index] = header[index * bits >> 3] >> (index * bits & 7) & ((1 << bits) - 1)
