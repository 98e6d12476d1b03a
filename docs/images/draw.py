"""Redraw the figures of the README and the tutorial, beside this file."""

import io
from pathlib import Path

from PIL import Image

from lmkit import datasets, lm


def save(figure, name):
    """Write a PNG of 256 colours, which is a third of the usual size."""
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=110)
    image = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(Path(__file__).with_name(name), optimize=True)


fit = lm("log(city_distance) ~ log(engine_size) + fuel", datasets.load("auto"))
save(fit.plot_fit("engine_size", by="fuel"), "cars.png")
save(fit.plot(labels=4), "diagnostics.png")
