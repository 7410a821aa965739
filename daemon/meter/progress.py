"""Shows a meter's progress as one line, which is overwritten in a notebook or a terminal."""

import shutil
import sys
from typing import Any

from jjswitch.daemon.service.state_text import format_progress_line
from jjswitch.daemon.wire.messages import StateMessage


class ProgressLine:
    """Call it only from the user's thread, so that the line appears in the running cell."""

    def __init__(self) -> None:
        self._displayed_line = ""
        self._display_handle: Any = None
        self._cell_execution_count = -1

    def show_state(self, state: StateMessage | None) -> None:
        if (
            state
            and state.run
            and (line := format_progress_line(state, self._get_column_count()))
            != self._displayed_line
        ):
            self._draw_line(line)

    def show_final_line(self, line: str) -> None:
        """Replace the progress by `line` in a notebook. In a terminal, erase it."""
        self._draw_line(line if _find_notebook_shell() else "")

    def _get_column_count(self) -> int:
        return 120 if _find_notebook_shell() else shutil.get_terminal_size().columns - 1

    def _draw_line(self, line: str) -> None:
        if shell := _find_notebook_shell():
            mime_bundle = {"text/plain": line}
            if shell.execution_count == self._cell_execution_count:
                self._display_handle.update(mime_bundle, raw=True)
            else:
                display = sys.modules["IPython.display"].display
                self._display_handle = display(mime_bundle, raw=True, display_id=True)
                self._cell_execution_count = shell.execution_count
        elif sys.stderr and sys.stderr.isatty():
            print(
                f"\r{' ' * len(self._displayed_line)}\r{line}", end="", file=sys.stderr, flush=True
            )
        self._displayed_line = line


def _find_notebook_shell() -> Any:
    """Return the IPython shell if this code runs in a Jupyter kernel, or else None."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return shell if hasattr(shell, "kernel") else None
