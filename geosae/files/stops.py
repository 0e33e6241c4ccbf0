"""Requests to stop, such as Ctrl-C or ``kill``, put off until files are in order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class HeldStops:
    """A signal takes its usual effect at the end of the block. A program's own handlers stay."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._received: int | None = None
        self._at_once = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        raised = self._received == signal.SIGINT and kind is KeyboardInterrupt
        if self._received is not None and not raised:
            signal.raise_signal(self._received)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """Here a signal raises an exception, so that the work is dropped and cleared away."""
        self._at_once = True
        try:
            self._raise_if_received()
            yield
            self._raise_if_received()  # a library may have swallowed the first
        finally:
            self._at_once = False

    def _note(self, number: int, frame: object) -> None:
        self._received = number
        if self._at_once:
            self._raise_if_received()

    def _raise_if_received(self) -> None:
        if self._received is not None:
            self._at_once = False
            if self._received == signal.SIGINT:
                raise KeyboardInterrupt
            raise SystemExit(128 + self._received)
