"""Lightning data modules."""

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
import xarray as xr
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Sampler

from nowcast.core.splits import TEST, TRAIN, VALIDATION
from nowcast.training.config import SampleSettings
from nowcast.training.samples import Archive, Samples
from nowcast.training.windows import LENGTH, find_windows


class NumberedData(LightningDataModule):
    """Shares out an endless numbered sequence of samples, so that no process, worker or restart repeats one.

    An epoch is ``trainer.limit_train_batches`` batches. The held-out sets have their size in ``sizes``.
    """

    def __init__(self, splits: dict[int, Dataset[Any]], sizes: dict[int, int], settings: SampleSettings) -> None:
        super().__init__()
        self.splits, self.sizes, self.settings = splits, sizes, settings

    def train_dataloader(self) -> DataLoader[Any]:
        assert self.trainer is not None
        count = int(self.trainer.limit_train_batches) * self.settings.batch
        return self._loader(TRAIN, Numbers(count, self.trainer.global_rank, self.trainer.world_size, advance=True))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._held_out(VALIDATION)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._held_out(TEST)

    def _held_out(self, split: int) -> DataLoader[Any]:
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return self._loader(split, Numbers(-(-self.sizes[split] // processes), rank, processes, advance=False))

    def _loader(self, split: int, numbers: "Numbers") -> DataLoader[Any]:
        workers = self.settings.workers
        return DataLoader(
            self.splits[split],
            self.settings.batch,
            sampler=numbers,
            num_workers=workers,
            persistent_workers=workers > 0,
            # A forked worker inherits the locks of Zarr's and OpenCV's threads, and can wait on them for ever.
            multiprocessing_context="spawn" if workers else None,
            worker_init_fn=_one_thread,
        )


class FieldsDataModule(NumberedData):
    """Random crops of gap-free daylight windows of ``fields``, split by whole days."""

    def __init__(self, fields: xr.Dataset, settings: SampleSettings, seed: int = 0) -> None:
        self.windows = find_windows(fields, settings.most_missing)
        archive, stamps = Archive(fields, settings.memory_gb), fields.indexes["time"]
        used = np.concatenate([self.windows[TRAIN], self.windows[VALIDATION]])
        self.times = stamps[np.union1d(used, used + LENGTH - 1)]  # The first and last frames of the windows used.
        plain = settings.model_copy(update={"flips": False})
        splits: dict[int, Dataset[Any]] = {
            split: Samples(archive, windows, settings if split == TRAIN else plain, seed)
            for split, windows in self.windows.items()
        }
        sizes = {split: min(len(windows), settings.validation_windows) for split, windows in self.windows.items()}
        super().__init__(splits, sizes, settings)


class Numbers(Sampler[int]):
    """This process's ``count`` sample numbers. With ``advance``, each epoch goes on where the last ended."""

    def __init__(self, count: int, rank: int, processes: int, advance: bool) -> None:
        self.count, self.rank, self.processes, self.advance, self.epoch = count, rank, processes, advance, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch if self.advance else 0

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        span = self.count * self.processes
        return iter(range(self.epoch * span + self.rank, (self.epoch + 1) * span, self.processes))


def _one_thread(worker: int) -> None:
    cv2.setNumThreads(1)
