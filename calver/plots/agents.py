"""Pictures of the agent model."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import HTML
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Patch, Rectangle
from PIL import Image

from calver.models.agents import AgentModel
from calver.models.agents.plain import Frame
from calver.plots import style

STAGES = ("susceptible", "exposed", "infected", "removed")
_COLOURS = np.array([style.SKY, style.ORANGE, style.RED, style.GREY])


def snapshots(model: AgentModel, frames: Sequence[Frame]) -> np.ndarray:
    """A panel for each frame. A dot's radius is the infection distance.

    Parameters
    ----------
    model : AgentModel
        Gives the rectangles and the infection distance.
    frames : sequence of Frame
        From `calver.models.agents.plain.frames`.
    """
    (left, bottom), (right, top) = _extent(model)
    aspect = float(np.clip((right - left) / (top - bottom), 0.7, 2.9))
    axes = style.panels(len(frames), 3 if aspect < 1.5 else 1, size=(2.3 * aspect + 0.9, 3.1))

    for ax, frame in zip(axes, frames, strict=True):
        for group in model.subpopulations:
            corner = (group.x[0], group.y[0])
            sides = (np.ptp(group.x), np.ptp(group.y))
            ax.add_patch(Rectangle(corner, *sides, fill=False, edgecolor=style.TRUTH, lw=0.6))
        size = 2 * model.infection_distance
        dots = EllipseCollection(
            size, size, 0, units="xy", offset_transform=ax.transData, alpha=0.75
        )
        ax.add_collection(dots, autolim=False)
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect=1, xlabel="$x_1$", ylabel="$x_2$")
        _show(ax, frame)

    handles = [Patch(color=c, label=name) for c, name in zip(_COLOURS, STAGES, strict=True)]
    axes[0].figure.legend(
        handles=handles, loc="outside lower center", ncols=4 if len(axes) > 1 else 2
    )
    return axes


def animation(model: AgentModel, frames: Sequence[Frame], seconds: float = 5.0) -> HTML:
    """The frames as a looping picture for a notebook.

    Parameters
    ----------
    model, frames
        As in `snapshots`.
    seconds : float, default 5.0
        The length of a loop.
    """
    ax = snapshots(model, frames[:1])[0]
    figure = ax.figure
    pictures = []
    for frame in frames:
        _show(ax, frame)
        figure.canvas.draw()
        figure.set_layout_engine("none")  # the first frame's layout serves for all
        picture = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
        pictures.append(picture.quantize(32, Image.Quantize.FASTOCTREE))
    plt.close(figure)

    gif = io.BytesIO()
    pause = 1000 * seconds / len(frames)
    pictures[0].save(gif, "GIF", save_all=True, append_images=pictures[1:], duration=pause, loop=0)
    source = "data:image/gif;base64," + base64.b64encode(gif.getvalue()).decode()
    return HTML(f'<img alt="Agents moving and passing on the infection" src="{source}">')


def compartments(model: AgentModel, counts: np.ndarray) -> np.ndarray:
    """S, E, I and R against time, a panel for each sub-population.

    Parameters
    ----------
    model : AgentModel
        Gives the times.
    counts : ndarray
        From `model.compartments`.
    """
    axes = style.panels(counts.shape[1], 3, size=(4.6, 2.8))
    for k, ax in enumerate(axes):
        for series, colour, name in zip(counts[:, k], _COLOURS, STAGES, strict=True):
            ax.plot(model.times, series, color=colour, label=name)
        ax.set(xlabel="time", ylabel="agents", title=f"sub-population {k + 1}")
    axes[0].legend()
    return axes


def _extent(model: AgentModel) -> tuple[np.ndarray, np.ndarray]:
    """The low and the high corner of a view of all the rectangles."""
    corners = np.hstack([(group.x, group.y) for group in model.subpopulations]).T
    margin = 0.05 * np.ptp(corners, axis=0).min()
    return corners.min(axis=0) - margin, corners.max(axis=0) + margin


def _show(ax: Axes, frame: Frame) -> None:
    ax.collections[0].set(offsets=frame.position, facecolor=_COLOURS[frame.stage])
    ax.set_title(f"t = {frame.time:g}")
