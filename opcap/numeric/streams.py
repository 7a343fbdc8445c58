"""Random streams that depend only on the seed and on what they are for, never on the order of the work."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Streams:
    seed: int
    path: tuple[str | int, ...] = ()
    owner: tuple[str, ...] = ()  # sets them apart from others of the same path

    def child(self, *keys: str | int) -> "Streams":
        return Streams(self.seed, (*self.path, *keys), self.owner)

    def owned_by(self, *owner: str) -> "Streams":
        """With no owner, they are those that all owners have in common."""
        return Streams(self.seed, self.path, owner)

    def rng(self, *keys: str | int) -> np.random.Generator:
        digest = hashlib.blake2b(ascii(self.owner + self.path + keys).encode(), digest_size=16).digest()
        sequence = np.random.SeedSequence(self.seed, spawn_key=(int.from_bytes(digest),))
        return np.random.Generator(np.random.SFC64(sequence))
