import io

import matplotlib as mpl
import numpy as np
from PIL import Image, ImageSequence

from nowcast.report.charts import draw_fan
from nowcast.report.images import to_gif, to_svg
from nowcast.report.page import environment
from nowcast.report.style import figure, model_colours


def test_a_model_keeps_its_colour_and_shares_it_with_no_other():
    many = model_colours(["mine", "persistence", "yours", "theirs", "solarsteps", "ours"])
    assert len(set(many.values())) == 6
    assert model_colours(["solarsteps"])["solarsteps"] == many["solarsteps"]
    assert model_colours(reversed(many)) == many
    assert len(model_colours(map(str, range(20)))) == 20


def test_a_fan_shows_the_percentiles_of_the_outcome():
    with figure(4, 3) as canvas:
        axes = canvas.subplots()
        draw_fan(axes, [0, 1], np.tile(np.arange(1.0, 100), (2, 1)), "blue")
    assert [set(band.get_paths()[0].vertices[:, 1].round(6)) for band in axes.collections] == [{5, 95}, {25, 75}]
    assert list(axes.lines[0].get_ydata()) == [50, 50]


def test_figures_repeat_and_take_any_text_and_leave_the_style_alone():
    def draw():
        with figure(4, 3) as canvas:
            canvas.subplots().set_title(r"$\not maths$")
            return to_svg(canvas)

    before = mpl.rcParams["axes.grid"]
    assert draw() == draw()
    assert mpl.rcParams["axes.grid"] == before


def test_names_stay_text_in_a_page():
    html = environment().get_template("parts.html").module.model_name("<b>&", "#000000")
    assert html.endswith("&lt;b&gt;&amp;")


def test_an_animation_keeps_the_colours_and_times_of_all_its_frames():
    colours = [(255, 255, 255), (20, 80, 140), (230, 159, 0)]
    gif = Image.open(io.BytesIO(to_gif([Image.new("RGB", (8, 8), colour) for colour in colours], [100, 200, 300])))
    seen = [(frame.convert("RGB").getpixel((0, 0)), frame.info["duration"]) for frame in ImageSequence.Iterator(gif)]
    assert seen == list(zip(colours, [100, 200, 300], strict=True))
