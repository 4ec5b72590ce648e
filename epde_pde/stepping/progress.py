"""The progress bar."""

from __future__ import annotations

from typing import Any


class Progress:
    """Shows on stderr how much of the time span is done, if ``shown``."""

    def __init__(self, shown: bool, start: float) -> None:
        self._shown, self._start = shown, start
        self._bar: Any = None

    def show(self, t: float, end: float) -> None:
        """Move the bar to the time ``t``, on the way to ``end``."""
        if not self._shown:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
            self._bar = tqdm(total=1.0, bar_format=layout, miniters=0)
        self._bar.set_description_str(f"t = {t:.4g}", refresh=False)
        self._bar.n = min((t - self._start) / (end - self._start), 1.0)
        self._bar.update(0)

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
