"""From an archive to the context of one forecast, and from a model's paths back to quality flags."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from nowcast.core.errors import CannotForecast
from nowcast.core.grid import Grid
from nowcast.core.names import QUALITY_DTYPE, Quality
from nowcast.core.times import centre_offset, show_duration, show_time
from nowcast.models.advect import distance_outside
from nowcast.models.base import Context
from nowcast.models.gaps import UNKNOWN_INDEX, fill_gaps
from nowcast.solar.position import cos_zenith

FRAMES = 4
FEWEST_FRAMES = 3
LARGEST_INDEX = 2.0  # Cloud edges and a low sun can lift the index well over 1, but not this far.

_LOW_SUN = float(np.cos(np.radians(85)))  # Lower than this, a missing pixel is put down to darkness.


def find_frames(fields: xr.Dataset, time: pd.Timestamp, step: pd.Timedelta) -> np.ndarray:
    """Positions in the archive of the frames up to ``time``, oldest first, -1 where absent. Reads only stamps."""
    stamps, source = fields.indexes["time"], fields.attrs["source"]
    if not stamps[0] <= time <= stamps[-1]:
        raise CannotForecast(
            f"{source}: {show_time(time)} is outside the archive. Choose a time from {show_time(stamps[0])} to "
            f"{show_time(stamps[-1])}."
        )
    positions = stamps.get_indexer(time - step * np.arange(FRAMES)[::-1])
    if not (positions >= 0).any():
        nearest = stamps[stamps.get_indexer([time], method="nearest")[0]]
        raise CannotForecast(f"{source} has no frame at {show_time(time)}. The nearest is at {show_time(nearest)}.")
    _require_frames(positions >= 0, source, time, step, "exist")
    return positions


def read_context(fields: xr.Dataset, time: pd.Timestamp, step: pd.Timedelta, steps: int) -> tuple[Context, np.ndarray]:
    """The context at ``time``, and the quality flags ``(lat, lon)`` of its last frame."""
    grid, positions = Grid.of(fields), find_frames(fields, time, step)
    index = np.full((FRAMES, *grid.shape), np.nan, dtype=np.float32)
    index[positions >= 0] = fields["clearsky_index"].variable[positions[positions >= 0]].to_numpy()
    seen = np.isfinite(index)
    np.clip(index, 0, LARGEST_INDEX, out=index)
    seen[_blank_frames(index)] = False

    instants = time + centre_offset(step, fields.attrs["label"]) + step * np.arange(1 - FRAMES, steps + 1)
    sun = cos_zenith(instants, grid.lat[:, None], grid.lon)
    # An empty frame is no loss while the sun is down on most of it.
    present = np.array([seen[frame].any() or (sun[frame] < _LOW_SUN).mean() > 0.5 for frame in range(FRAMES)])
    present &= positions >= 0
    _require_frames(present, fields.attrs["source"], time, step, "hold data")

    flags = np.full(grid.shape, 0 if present.all() else Quality.FRAME_MISSING, dtype=QUALITY_DTYPE)
    dark = sun[FRAMES - 1] < _LOW_SUN
    flags[~seen[-1] & dark] |= QUALITY_DTYPE(Quality.DARK_INPUT)
    flags[~seen[-1] & ~dark] |= QUALITY_DTYPE(Quality.FILLED)
    context = Context(
        fill_gaps(index, seen, grid), seen, sun[FRAMES - 1 :], grid, time, step, flags=flags, **_setting(fields)
    )
    return context, flags


def blind_context(fields: xr.Dataset, time: pd.Timestamp, step: pd.Timedelta, steps: int) -> Context:
    """A context in which nothing is seen. It reads no frame, so ``time`` may lie outside the archive."""
    grid = Grid.of(fields)
    instants = time + centre_offset(step, fields.attrs["label"]) + step * np.arange(steps + 1)
    sun = cos_zenith(instants, grid.lat[:, None], grid.lon)
    index = np.full((FRAMES, *grid.shape), UNKNOWN_INDEX, dtype=np.float32)
    flags = (np.where(sun[0] < _LOW_SUN, Quality.DARK_INPUT, Quality.FILLED) | Quality.FRAME_MISSING).astype(
        QUALITY_DTYPE
    )
    return Context(index, np.zeros(index.shape, dtype=bool), sun, grid, time, step, flags=flags, **_setting(fields))


def _setting(fields: xr.Dataset) -> dict[str, Any]:
    return {"altitude": fields["altitude"].to_numpy(), **{name: fields.attrs[name] for name in ("label", "clear_sky")}}


def carry_flags(flags: np.ndarray, origin: torch.Tensor | None, steps: int) -> np.ndarray:
    """Flags ``(lead, lat, lon)``: a pixel's own, those of the pixel that its cloud comes from, and the inflow edge."""
    carried = np.repeat(flags[None], steps, axis=0)
    if origin is None:
        return carried
    rows, columns = flags.shape
    uniform = flags.min() == flags.max()
    for lead, at in enumerate(origin):
        carried[lead] |= (distance_outside(at[None], (rows, columns))[0] > 0).cpu().numpy() * QUALITY_DTYPE(
            Quality.INFLOW
        )
        if not uniform:
            row, column = at.round().int()
            source = row.clamp_(0, rows - 1) * columns + column.clamp_(0, columns - 1)
            carried[lead] |= flags.take(source.cpu().numpy())
    return carried


def _blank_frames(index: np.ndarray) -> np.ndarray:
    """An earlier frame that is flat among cloudy ones is a failed retrieval. The last frame is always believed."""
    thinned = np.ma.masked_invalid(index.reshape(len(index), -1)[:, :: 1 + index[0].size // 4096])
    contrast = thinned.std(axis=1).filled(np.nan)
    blank = np.zeros(len(index), dtype=bool)
    for frame in range(len(index) - 1):
        others = np.delete(contrast, frame)
        blank[frame] = thinned[frame].count() > thinned.shape[1] / 2 and bool(
            (others > max(0.05, 6 * contrast[frame])).all()
        )
    return blank


def _require_frames(present: np.ndarray, source: str, time: pd.Timestamp, step: pd.Timedelta, verb: str) -> None:
    if present.sum() < FEWEST_FRAMES:
        absent = ", ".join(show_time(time - step * (FRAMES - 1 - frame)) for frame in np.flatnonzero(~present))
        raise CannotForecast(
            f"{source}: too few frames for {show_time(time)}. A forecast needs {FEWEST_FRAMES} of the last {FRAMES}, "
            f"{show_duration(step)} apart, and {present.sum()} {verb} (missing: {absent}). Add them, or choose "
            "another time."
        )
