"""A status line on standard error, kept alive by a thread while JAX compiles."""

import sys
import threading
import time


class Progress:
    """Silent for the first second. A terminal or a notebook gets one line that changes, a log a line at times."""

    def __init__(self, wanted: bool) -> None:
        self.text = ""
        self._began = time.perf_counter()
        self._over = threading.Event()
        self._thread = None
        if wanted and sys.stderr:
            self._thread = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> "Progress":
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        if self._thread:
            self._thread.join()

    def _tick(self) -> None:
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        width, pause = 0, 1.0
        while not self._over.wait(pause):
            line = f"[{time.perf_counter() - self._began:5.1f} s] {self.text}"
            if live:
                sys.stderr.write(f"\r{line:{width}}")
                pause = 0.2
            else:
                sys.stderr.write(f"{line}\n")
                pause = 10.0
            sys.stderr.flush()
            width = len(line)
        if live and width:
            sys.stderr.write(f"\r{'':{width}}\r")
            sys.stderr.flush()
