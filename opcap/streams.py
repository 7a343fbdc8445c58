"""Random streams that depend only on the seed and on what they are for, never on the order of the work."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Streams:
    seed: int
    path: tuple[str | int, ...] = ()

    def child(self, *keys: str | int) -> "Streams":
        return Streams(self.seed, (*self.path, *keys))

    def rng(self, *keys: str | int) -> np.random.Generator:
        digest = hashlib.blake2b(ascii(self.path + keys).encode(), digest_size=16).digest()
        sequence = np.random.SeedSequence(self.seed, spawn_key=(int.from_bytes(digest),))
        return np.random.Generator(np.random.SFC64(sequence))
