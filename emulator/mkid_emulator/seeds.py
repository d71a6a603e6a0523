"""Independent random streams from one seed, so that changing one part of a scene leaves the rest alone."""

import zlib

import numpy as np


def stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    # Two words an index, always: entropy of varying length could make two keys alike.
    words = [word for index in indices for word in divmod(int(index) % 2**64, 2**32)]
    key = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *words))
    return np.random.Generator(np.random.SFC64(key))
