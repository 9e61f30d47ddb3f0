"""SolarSTEPS as published (Carpentieri et al. 2023), built from pysteps' parts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pydantic import Field
from scipy.ndimage import uniform_filter
from scipy.special import ndtri
from scipy.stats import rankdata

from nowcast.core.seeds import NoiseSource
from nowcast.models.base import Configured, Context, Prediction
from nowcast.models.published.pysteps_parts import (
    advect,
    load_pysteps,
    lucas_kanade,
    textured_frames,
    to_prediction,
    trace_back,
)

_PIXELS = (-2, -1)
_TINY = 1e-9
_MAX_CORRELATION = 0.9999  # Yule-Walker refuses 1, which is not stationary.
_SMALLEST_SIDE = 4  # A Hann window over fewer pixels leaves nothing to take a spectrum of.


class SolarStepsPaper(Configured):
    """A cascade of scales that each forget the last frame at their own rate, then move with the clouds.

    The defaults are those of Carpentieri et al. (2023).
    """

    levels: int = Field(7, ge=3, le=16, description="Cascade levels.")
    noise_window: int = Field(90, ge=16, description="Side of the short-space Fourier filter's windows, in pixels.")
    contrast_window: int = Field(15, ge=2, description="Side of the local standard deviation's window, in pixels.")

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        last = context.index[-1]
        motion = lucas_kanade(context.index)
        origin = trace_back(motion, context.steps)
        index = np.empty((context.steps, members, *last.shape), dtype=np.float32)
        if len(context.index) - 1 not in textured_frames(context.index) or min(last.shape) < _SMALLEST_SIDE:
            # There is no pattern to evolve, and probability matching would give back these values anyway.
            index[:] = np.stack([advect(last, points) for points in origin])[:, None]
            return to_prediction(index, origin, device)

        cascade = self._fit(context.index, motion)
        values = np.sort(last, axis=None)
        for member in range(members):
            for step, field in enumerate(cascade.evolve(context.steps, noise.stream(member, "cascade"))):
                index[step, member] = advect(match_probabilities(field, values), origin[step])
        return to_prediction(index, origin, device)

    def _fit(self, frames: np.ndarray, motion: np.ndarray) -> "_Cascade":
        pysteps = load_pysteps()
        last = normal_scores(frames[-1])
        bands = pysteps.cascade.bandpass_filters.filter_gaussian(last.shape, self.levels)
        levels = _decompose(last, bands)
        yule_walker = pysteps.timeseries.autoregression.estimate_ar_params_yw
        return _Cascade(
            bands=bands,
            start=_standardise(levels),
            amplitude=levels.std(axis=_PIXELS, keepdims=True),
            coefficients=[yule_walker([rho]) for rho in _lag_one_correlation(frames, levels, motion, bands)],
            noise_filter=pysteps.noise.fftgenerators.initialize_nonparam_2d_ssft_filter(
                last, win_size=self._window(last.shape), win_fun="hann", rm_rdisc=False
            ),
            contrast=local_deviation(last, self.contrast_window),
        )

    def _window(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Equal windows, as many as ``noise_window`` needs: pysteps draws its noise in those, whatever it fitted."""
        return tuple(int(np.ceil(side / np.ceil(side / self.noise_window))) for side in shape)


@dataclass(frozen=True)
class _Cascade:
    """The last frame's scales and how they change, in the frame that moves with the clouds."""

    bands: dict[str, Any]
    start: np.ndarray  # (level, lat, lon), each with mean 0 and variance 1
    amplitude: np.ndarray  # (level, 1, 1)
    coefficients: list[np.ndarray]  # For each level, the weights of its past and of the noise.
    noise_filter: dict[str, Any]
    contrast: np.ndarray  # (lat, lon)

    def evolve(self, steps: int, random: np.random.Generator) -> Iterator[np.ndarray]:
        """One member's fields in normal scores, step by step."""
        pysteps = load_pysteps()
        draw = pysteps.noise.fftgenerators.generate_noise_2d_ssft_filter
        iterate = pysteps.timeseries.autoregression.iterate_ar_model
        legacy_random = np.random.RandomState(random.bit_generator)  # pysteps calls randn, which Generator lacks.
        levels = self.start
        for _ in range(steps):
            with np.errstate(invalid="ignore"):  # The filter is empty if all the pattern is where Hann's window is 0.
                field = np.nan_to_num(draw(self.noise_filter, randstate=legacy_random, win_fun="hann"))
            shocks = _standardise(_decompose(field * self.contrast, self.bands))
            stages = zip(levels, self.coefficients, shocks, strict=True)
            levels = _standardise(np.concatenate([iterate(level[None], phi, shock) for level, phi, shock in stages]))
            yield (levels * self.amplitude).sum(axis=0)


def normal_scores(field: np.ndarray) -> np.ndarray:
    """The normal-quantile transform. Equal values get equal scores."""
    return ndtri((rankdata(field).reshape(field.shape) - 0.5) / field.size)


def match_probabilities(field: np.ndarray, sorted_values: np.ndarray) -> np.ndarray:
    """``sorted_values``, laid out in the rank order of ``field``."""
    matched = np.empty_like(sorted_values)
    matched[np.argsort(field, axis=None)] = sorted_values
    return matched.reshape(field.shape)


def local_deviation(field: np.ndarray, window: int) -> np.ndarray:
    """The standard deviation in a square of ``window`` pixels around each pixel."""
    return np.sqrt(np.maximum(uniform_filter(field**2, window) - uniform_filter(field, window) ** 2, 0))


def _lag_one_correlation(
    frames: np.ndarray, levels: np.ndarray, motion: np.ndarray, bands: dict[str, Any]
) -> np.ndarray:
    """How much of each of the last frame's ``levels`` was there a step before, following the clouds."""
    earlier = textured_frames(frames[:-1])
    if not len(earlier):
        return np.zeros(len(levels))  # The clouds came from nothing, so nothing says that they last.
    lag = len(frames) - 1 - earlier[-1]
    moved = advect(normal_scores(frames[earlier[-1]]), trace_back(motion, lag)[-1])
    correlation = (_standardise(_decompose(moved, bands)) * _standardise(levels)).mean(axis=_PIXELS)
    return np.clip(correlation, 0, _MAX_CORRELATION) ** (1 / lag)


def _decompose(field: np.ndarray, bands: dict[str, Any]) -> np.ndarray:
    decompose = load_pysteps().cascade.decomposition.decomposition_fft
    return decompose(field, bands, compute_stats=False)["cascade_levels"]


def _standardise(levels: np.ndarray) -> np.ndarray:
    """Mean 0 and variance 1 for each level. Unlike pysteps' own, this leaves an empty level at 0."""
    centred = levels - levels.mean(axis=_PIXELS, keepdims=True)
    return centred / np.maximum(centred.std(axis=_PIXELS, keepdims=True), _TINY)
