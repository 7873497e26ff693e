"""Tick labels that stay apart."""

from matplotlib.figure import Figure

_SPACE = 3  # pixels on each side of a label


def thin_ticks(figure: Figure) -> None:
    """Hide each label that would touch another, once the figure is laid out. That of 1 is the last to go."""
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
    for ax in figure.axes:
        low, high = sorted(ax.get_xlim())
        labels = [label for label in ax.get_xticklabels() if low <= label.get_position()[0] <= high]
        kept: list = []
        for label in sorted(labels, key=lambda label: label.get_text() != "1"):
            box = label.get_window_extent().padded(0 if label.get_rotation() else _SPACE)
            if box.count_overlaps(kept):
                label.set_visible(False)
            elif label.get_text():
                kept.append(box)
