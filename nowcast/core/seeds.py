"""Random streams keyed by (seed, init time, member, purpose), so that batching and order change nothing."""

import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class NoiseSource:
    """The randomness of one forecast. Numbers are drawn on the host, so every device sees the same ones."""

    seed: int
    init_time: pd.Timestamp

    def stream(self, member: int, purpose: str) -> np.random.Generator:
        """A generator at the start of the member's stream for this purpose."""
        key = [self.seed, self.init_time.value % 2**64, member, zlib.crc32(purpose.encode())]
        return np.random.Generator(np.random.SFC64(key))

    def normal(self, members: range, purpose: str, shape: tuple[int, ...]) -> np.ndarray:
        """Standard normal float32 of shape ``(member, *shape)``."""
        values = np.empty((len(members), *shape), dtype=np.float32)
        for row, member in enumerate(members):
            self.stream(member, purpose).standard_normal(dtype=np.float32, out=values[row : row + 1])
        return values
