"""Figures as bytes, and bytes as addresses that a page can carry inside itself."""

import base64
import io
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

_GIF_COLOURS = 200
_NEARLY_WHITE = 248


def to_svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def snapshot(figure: Figure) -> Image.Image:
    """The figure as it is now, as one frame of an animation."""
    canvas = figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")


def to_gif(frames: Sequence[Image.Image], milliseconds: Sequence[int]) -> bytes:
    """A looping animation that shows each frame for its own time."""
    # One palette and no dithering: what stands still then neither flickers nor is stored twice.
    samples = np.concatenate([np.asarray(frame)[::3, ::3] for frame in frames])
    palette = Image.fromarray(samples).quantize(_GIF_COLOURS)
    # Pillow matches colours to six bits, which would turn a white page grey.
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    colours[(colours >= _NEARLY_WHITE).all(axis=1)] = 255
    palette.putpalette(colours.ravel().tolist())
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    buffer = io.BytesIO()
    first.save(buffer, format="GIF", save_all=True, append_images=rest, duration=list(milliseconds), loop=0)
    return buffer.getvalue()


def animate(figure: Figure, scenes: Iterable[object]) -> bytes:
    """A GIF with a frame for each step of ``scenes``, which redraws the figure as it goes. The last frame lingers."""
    frames = []
    for _ in scenes:
        frames.append(snapshot(figure))
        figure.set_layout_engine("none")  # Lay out once, or the panels would jitter with the title.
    return to_gif(frames, [400] * (len(frames) - 1) + [1800])


def data_uri(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
