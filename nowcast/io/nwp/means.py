"""From the stored maps of one run on one grid to the mean irradiance of each interval."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nowcast.core.errors import CannotForecast, NowcastError
from nowcast.io.nwp.maps import HOUR, PREVIOUS_STEP, Maps, show_step
from nowcast.io.nwp.sun import dark_by_day, sunlight
from nowcast.io.nwp.window import Window

_BRIGHTEST = 1600.0  # W m-2: well above the solar constant, which a model's means do not pass.
_PACKING = 10.0 * HOUR  # J m-2: more than packing changes a value.
_PROBE = 12 * HOUR
_PARTS = ("direct", "diffuse")


def interval_means(
    area: list[Maps], window: Window, members: Sequence[int], run: pd.Timestamp, edges: np.ndarray, name: str
) -> np.ndarray:
    """Float32 W m-2 as ``(member, interval, row, column)``."""
    if len(held := {maps.component for maps in area}) == 1 and "global" not in held:
        raise CannotForecast(f"{name} has only the {held.pop()} irradiance. Retrieve both ASWDIR_S and ASWDIFD_S.")
    energy, begins = stored_energy(area, window, members, edges)
    lows = np.broadcast_to(edges[:-1], begins[:, 1:].shape)
    running = (begins[:, 1:] != lows) & (begins[:, 1:] != PREVIOUS_STEP)
    needed = np.pad(running, ((0, 0), (0, 1)))
    needed[:, 1:] = True
    _check_complete(energy, needed, members, edges, name)
    if (odd := running & (begins[:, 1:] != begins[:, :-1])).any():
        member, interval = np.argwhere(odd)[0]
        raise CannotForecast(
            f"{name}: step {show_step(edges[interval + 1])} is summed from step "
            f"{show_step(begins[member, interval + 1])}, which does not follow on from step "
            f"{show_step(edges[interval])}. Retrieve the missing steps."
        )
    sums = energy[:, 1:] - np.where(running[..., None, None], energy[:, :-1], 0)
    zero = energy == 0
    zero[:, 0] &= (needed[:, 0] & (edges[0] > 0))[:, None, None]
    zero[:, 1:] |= sums == 0
    _check_lit(zero, window, members, run, edges, name)
    if any(maps.units.is_energy for maps in area):
        _check_accumulates(area, window, members[0], edges, name)
    means = sums / np.diff(edges)[:, None, None]
    if (peak := means.max()) > _BRIGHTEST:
        raise NowcastError(
            f"{name}: read as {area[0].units.text}, ssrd gives {peak:.0f} W m-2, which is more than the sun does. "
            "Correct its units attribute."
        )
    return np.maximum(means, 0).astype(np.float32)


def stored_energy(
    area: list[Maps], window: Window, members: Sequence[int], steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J m-2 as ``(member, step, row, column)``, NaN where no file has it, and the step that each is summed from."""
    if whole := [maps for maps in area if maps.component == "global"]:
        return _gather(whole, window, members, steps)
    (direct, begins), (diffuse, _) = (
        _gather([maps for maps in area if maps.component == part], window, members, steps) for part in _PARTS
    )
    return direct + diffuse, begins


def _gather(
    area: list[Maps], window: Window, members: Sequence[int], steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    numbers, order = np.unique(members, return_inverse=True)
    energy = np.full((len(numbers), len(steps), *window.grid.shape), np.nan)
    begins = np.zeros(energy.shape[:2], dtype=np.int64)
    previous = np.r_[0, steps[:-1]]
    for maps in area:
        chosen = np.flatnonzero(np.isin(maps.members, numbers) & np.isin(maps.steps, steps) & (maps.steps > 0))
        if not chosen.size:
            continue
        for index, values in zip(chosen, maps.read(chosen, window.rows, window.columns), strict=True):
            member, step, begin = maps.members[index], maps.steps[index], maps.begins[index]
            place = np.searchsorted(numbers, member), np.searchsorted(steps, step)
            seconds = step - (previous[place[1]] if begin == PREVIOUS_STEP else begin)
            values = values * (maps.units.factor * (1 if maps.units.is_energy else seconds))
            if (np.abs(values - energy[place]) > _PACKING).any():
                raise NowcastError(
                    f"{maps.name}: step {show_step(step)} of member {member} is given twice for one run, with "
                    "different values. Keep one forecast: for example the control, without HRES."
                )
            energy[place], begins[place] = np.where(np.isnan(values), energy[place], values), begin
    energy[:, steps == 0] = 0
    return energy[order], begins[order]


def _check_complete(
    energy: np.ndarray, needed: np.ndarray, members: Sequence[int], edges: np.ndarray, name: str
) -> None:
    missing = np.isnan(energy).mean(axis=(2, 3)) * needed
    if missing.any():
        # The first edge is needed only for an accumulation, which an absent second edge leaves open.
        member, step = next((pair for pair in np.argwhere(missing) if pair[1]), np.argwhere(missing)[0])
        fault = "lacks" if missing[member, step] == 1 else "has missing pixels around the domain in"
        raise CannotForecast(
            f"{name} {fault} step {show_step(edges[step])} of member {members[member]}. Retrieve it again."
        )


def _check_lit(
    zero: np.ndarray, window: Window, members: Sequence[int], run: pd.Timestamp, edges: np.ndarray, name: str
) -> None:
    """``zero`` marks the pixels with no light up to each edge. The first is judged by the hour before it."""
    if not zero.any():
        return
    sun = sunlight(run, np.r_[max(edges[0] - HOUR, 0), edges], window.grid)
    # A lone map is no sign that the whole run is dark, so the first needs twice the light.
    if (dark := np.c_[dark_by_day(zero[:, :1], sun[:1] / 2), dark_by_day(zero[:, 1:], sun[1:])]).any():
        member, step = np.argwhere(dark)[0]
        raise CannotForecast(
            f"{name} has zeros in daylight, in step {show_step(edges[step])} of member {members[member]}. "
            "Retrieve it again."
        )


def _check_accumulates(area: list[Maps], window: Window, member: int, edges: np.ndarray, name: str) -> None:
    """Sums of single intervals rise all morning as an accumulation does, so look half a day to either side."""
    steps = np.unique(np.concatenate([maps.steps[(maps.members == member) & (maps.begins == 0)] for maps in area]))
    steps = steps[(steps >= edges[0] - _PROBE) & (steps <= edges[-1] + _PROBE)]
    totals = stored_energy([maps for maps in area if maps.units.is_energy], window, [member], steps)[0][0].mean(
        axis=(1, 2)
    )
    peaks = np.fmax.accumulate(totals)
    if (falls := peaks - totals > np.maximum(0.05 * peaks, _PACKING)).any():
        raise NowcastError(
            f"{name}: ssrd is in {area[0].units.text} but falls at step {show_step(steps[falls.argmax()])}, so it "
            "does not accumulate from the start of the run. If each value is the energy of one interval, divide it "
            "by the interval's seconds and set the units to 'W m-2'."
        )
