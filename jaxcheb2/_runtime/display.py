"""What users see: the text of reports, and progress bars."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import numpy as np

from .tracing import traced


def _show(value: Any) -> str:
    """A field of a report, with numbers to three digits."""
    if isinstance(value, tuple):
        return f"({', '.join(map(_show, value))})"
    if traced(value) or not eqx.is_array_like(value):
        return repr(value)
    digits: Any = {"float_kind": "{:.3g}".format}
    return np.array2string(
        np.asarray(value), formatter=digits, separator=", ", threshold=12
    )


def show_fields(report: Any, names: list[str] | None = None) -> str:
    """A repr with the numbers in it, where equinox would give only their types."""
    names = names or [field.name for field in dataclasses.fields(report)]
    fields = (f"{name}={_show(getattr(report, name))}" for name in names)
    return f"{type(report).__name__}({', '.join(fields)})"


class ProgressBar:
    """A tqdm bar that does nothing unless it is `shown`. Use it in a `with` block.

    tqdm's own `disable` would not do, since the library is slow to import.
    """

    def __init__(
        self, shown: bool, title: str, unit: str, total: int | None = None
    ) -> None:
        self._bar: Any = None
        if shown:
            from tqdm.auto import tqdm  # noqa: PLC0415

            self._bar = tqdm(desc=title, unit=f" {unit}", total=total)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the bar's line."""
        if self._bar is not None:
            self._bar.close()

    def extend(self, count: int) -> None:
        """Add to the total, when more work turns out to be needed."""
        if self._bar is not None:
            self._bar.total += count

    def advance(self, count: int = 1) -> None:
        """Count work that is done."""
        if self._bar is not None:
            self._bar.update(count)

    def annotate(self, note: str, *, refresh: bool) -> None:
        """Show a note after the bar: at once if `refresh`, else when it next moves."""
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=refresh)

    def complete(self) -> None:
        """Move to the total, when the work has ended early."""
        if self._bar is not None:
            self.advance(self._bar.total - self._bar.n)
