"""`dsep`: Fulcrum whose packets start sparse, and take in the expansion packets one by one."""

import dataclasses

import numpy as np

from relaync.model.codes import Code
from relaync.simulation.code_design import Design
from relaync.simulation.codes import fulcrum


def expansions_in_use(code: Code, packets: int, indices: np.ndarray) -> np.ndarray:
    """m for each index.

    >>> from relaync.model.codes import parse_code
    >>> expansions_in_use(parse_code("dsep"), 64, np.array([31, 32, 47, 48, 56, 59, 60, 99])).tolist()
    [0, 1, 1, 2, 3, 3, 4, 4]
    """
    expansion = code["expansion"]
    if code["policy"] == "region":
        rises = [min(packets - expansion + m, packets + (-packets >> m + 1)) for m in range(expansion)]
    else:
        rises = [max(packets - expansion - 4, 0) + m for m in range(expansion)]
    return np.searchsorted(rises, indices, side="right")


def weights(code: Code, packets: int, indices: np.ndarray) -> np.ndarray:
    """w for each index: how many packets are XORed."""
    width, most = packets + expansions_in_use(code, packets, indices), max(packets // 2, 1)
    ratio = code["extra"] / (packets + code["expansion"] + code["extra"])
    early = np.floor(width * (1 - ratio ** (1 / np.maximum(width - indices, 1))) + 0.5)
    return np.where(indices < packets, np.clip(early, 1, most), most).astype(int)


def design(code: Code, packets: int) -> Design:
    """Receivers use the outer decoder."""
    columns = np.arange(packets + code["expansion"])

    def source(random: np.random.Generator, indices: np.ndarray) -> np.ndarray:
        in_use = expansions_in_use(code, packets, indices)
        keys = random.random((len(indices), len(columns)))
        keys[columns >= packets + in_use[:, None]] = 2
        if code["policy"] == "stepping":
            rising = np.flatnonzero(in_use > expansions_in_use(code, packets, indices - 1))
            keys[rising, packets + in_use[rising] - 1] = -1
        last = np.sort(keys, axis=1)[np.arange(len(indices)), weights(code, packets, indices) - 1]
        return (keys <= last[:, None]).view(np.uint8)

    return dataclasses.replace(fulcrum.design(code, packets), source=source, head=max(packets, code["expansion"]))
