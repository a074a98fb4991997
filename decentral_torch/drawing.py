"""Figures with no display, in which users' names stay text; and the forest plot."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np


class Estimate(NamedTuple):
    label: str
    value: float
    low: float
    high: float
    note: str = ""  # in place of the numbers


@contextmanager
def axes(inches: tuple[float, float]) -> Iterator[Any]:
    import matplotlib
    from matplotlib.figure import Figure

    # A $ in a name starts no formula, and a letter may lack a glyph.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield Figure(inches, layout="constrained").add_subplot()


def pixels(drawn: Any) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(drawn.figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def estimates_of(fit: Any) -> list[Estimate]:
    """A ``Fit``'s, without its intercepts."""
    numbers = (each.flatten().tolist() for each in (fit.coefficients, *fit.intervals()))
    found = map(Estimate, fit.labels, *numbers, fit.notes)
    return [each for each in found if "(intercept)" not in each.label and each.note != "reference"]


def forest(
    estimates: Sequence[Estimate], ratio: str | None, outcome: str, title: str
) -> np.ndarray:
    """With the name of a ``ratio``, their exponentials are drawn on a log scale."""
    from matplotlib import ticker

    found = np.array([each[1:4] for each in estimates], float).reshape(-1, 3).T
    values, low, high = np.exp(found.clip(-200, 200)) if ratio else found
    places = np.arange(len(estimates))
    is_known = ~np.isnan(low)
    with axes((7.5, 1.4 + 0.27 * len(estimates))) as plot:
        plot.figure.set_dpi(150)
        plot.axvline(int(bool(ratio)), c="0.5", ls=":")
        plot.hlines(places[is_known], low[is_known], high[is_known], "k", lw=1.2)
        plot.plot(values, places, "ks", ms=4.5)
        lines = zip(estimates, values, low, high, strict=True)
        words = [each.note or _with_interval(*numbers) for each, *numbers in lines]
        plot.set_yticks(places, [each.label[:40] for each in estimates])
        (right := plot.secondary_yaxis("right")).set_yticks(places, words)
        right.tick_params(length=0)
        plot.tick_params(axis="y", length=0)
        if ratio:
            plot.set_xscale("log")
            decades = np.ptp(np.log10(plot.get_xlim()))
            ticks = ticker.LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,))
            plot.xaxis.set_major_locator(ticks if decades > 0.8 else ticker.MaxNLocator(6))
            plot.xaxis.set_major_formatter("{x:g}")
            plot.minorticks_off()
        what = (ratio or "coefficient").replace("_", " ")
        how = "with its 95% interval" if is_known.any() else "with no interval"
        plot.set(xlabel=f"{what} for {outcome[:40]}, {how}", ylim=(len(estimates) - 0.4, -0.6))
        plot.figure.suptitle(title, fontsize=10)
        return pixels(plot)


def _with_interval(value: float, low: float, high: float) -> str:
    return f"{value:#.3g}" if np.isnan(low) else f"{value:#.3g} ({low:#.3g} to {high:#.3g})"
