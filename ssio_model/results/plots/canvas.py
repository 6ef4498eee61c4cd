"""The look that every plot shares."""

import io
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssio_model.tables.text import plain

# Blue and orange stay apart under every common kind of colour blindness.
BLUE = "#1f5fa8"
ORANGE = "#d9660b"
GREY = "#8d96a3"
LIGHT = "#e3e6eb"
INK = "#30363f"
# The user's words are never mathtext or TeX.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
WIDTH = 4.6  # inches; at this size the lettering can still be read on a phone
_LONGEST_LABEL = 26


class Plot(Figure):
    """A figure that a notebook can show although pyplot doesn't know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def new_plot(height: float = 3.5, panels: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Plot(figsize=(WIDTH, height), layout="constrained")
    stack = list(figure.subplots(panels, 1, sharex=True, squeeze=False)[:, 0])
    for axes in stack:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=9)
    return figure, stack


def label(axes: Axes, x: str = "", y: str = "") -> None:
    axes.set_xlabel(_short(x, 56), color=INK, **AS_TYPED)
    axes.set_ylabel(_short(y, 40), color=INK, **AS_TYPED)


def tick_labels(names: Iterable[str]) -> list[str]:
    return [_short(name, _LONGEST_LABEL) for name in names]


def add_legend(figure: Figure) -> None:
    entries = {
        name: handle for axes in figure.axes for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=len(entries) if len("".join(entries)) <= 30 else 2,
        frameon=False,
        fontsize=9,
        labelcolor=INK,
        columnspacing=1.2,
        handletextpad=0.5,
        handlelength=1.4,
    )


def _short(text: str, length: int) -> str:
    text = plain(text)
    return text if len(text) <= length else f"{text[: length // 2]}…{text[-(length // 2 - 1) :]}"
