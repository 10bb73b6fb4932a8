"""Drawing a result's sections as one figure, without a display."""

import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import zip_longest
from pathlib import Path
from types import ModuleType

import numpy as np

from eccf_cli.errors import import_extra
from eccf_cli.outputs.atomic import suffix_of
from eccf_cli.plots import style
from eccf_cli.plots.style import Section

SUFFIXES = (".png", ".svg", ".pdf")

_DPI = 220


def load_matplotlib() -> ModuleType:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it reports on its font cache
    return import_extra("matplotlib", "plots", "Plotting")


def plot_format(path: Path) -> str:
    return suffix_of(path, SUFFIXES, "--plot")[1:]


@contextmanager
def _styled() -> Iterator[None]:
    matplotlib = load_matplotlib()
    with (
        matplotlib.rc_context(matplotlib.rcParamsDefault | style.SETTINGS),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", UserWarning)  # glyphs that the font lacks
        yield


class Drawing:
    """A matplotlib `figure`, with a subfigure for each section."""

    def __init__(self, sections: Sequence[Section]) -> None:
        with _styled():
            from matplotlib.figure import Figure

            heights = [section.height for section in sections]
            self.figure = Figure((style.WIDTH, sum(heights)), _DPI, layout="constrained")
            strips = self.figure.subfigures(len(sections), 1, squeeze=False, height_ratios=heights)
            for strip, section in zip(strips[:, 0], sections, strict=True):
                shape = section.rows, len(section.widths)
                grid = strip.subplots(*shape, squeeze=False, width_ratios=section.widths)
                for axes, panel in zip_longest(grid.ravel(), section.panels):
                    if panel is None:
                        axes.set_axis_off()
                    else:
                        panel(axes)
        self.image = cache(self._image)  # a plot and a report share one

    def _image(self, file_format: str) -> bytes:
        image = io.BytesIO()
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(file_format)
        with _styled():
            self.figure.savefig(image, format=file_format, dpi=_DPI, metadata=undated)
        return image.getvalue()

    def section_images(self) -> Iterator[bytes]:
        """The PNG, cut into one for each section."""
        from matplotlib import image

        pixels = image.imread(io.BytesIO(self.image("png")))
        for strip in self.figure.subfigs:
            bottom, top = np.round((1 - strip.bbox_relative.intervaly) * len(pixels)).astype(int)
            image.imsave(part := io.BytesIO(), pixels[max(top, 0) : bottom], format="png")
            yield part.getvalue()
