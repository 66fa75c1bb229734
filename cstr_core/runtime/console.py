"""Standard output and error, made so that neither an encoding nor a reader can stop a service."""

import codecs
import io
import os
import sys
import threading
import time
import unicodedata
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

MAX_WAITING_BYTES = 1024 * 1024
_PATIENCE_AT_THE_END = 1.0
_RETRY = 0.05
_NEAREST = "cstr_hil_nearest"
_LOOKALIKES = {"·": "*", "×": "x", "−": "-", "–": "-", "°": "deg", "µ": "u", "μ": "u", "⁻": "-"}


def _nearest(error: UnicodeError) -> tuple[str, int]:
    """m³ becomes m3. A character with no likeness in ASCII becomes its escape."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def in_ascii(text: str) -> str:
    return text.encode("ascii", _NEAREST).decode()


def _in_ascii(character: str) -> str:
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _LOOKALIKES.get(character) or plain or ascii(character)[1:-1]


codecs.register_error(_NEAREST, _nearest)


def print_any_character() -> None:
    """Whatever the code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_NEAREST)


class Spool(io.TextIOBase):
    """A text stream that never blocks or fails. A thread passes whole lines on to `target`.

    While too much is waiting, lines are dropped, and `on_loss` is later told how many.
    """

    def __init__(self, target: TextIO | None, on_loss: Callable[[int], None] | None) -> None:
        self.target, self._on_loss = target, on_loss
        self._encoding = getattr(target, "encoding", None) or "utf-8"
        self._is_terminal = target is not None and target.isatty()
        self._changed = threading.Condition()
        self._waiting: deque[bytes] = deque()
        self._unfinished = ""
        self._size = self._lost = 0
        self._thread = threading.Thread(target=self._pass_on, name="console", daemon=True)

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._encoding

    def isatty(self) -> bool:
        return self._is_terminal

    def fileno(self) -> int:
        return super().fileno() if self.target is None else self.target.fileno()

    def write(self, text: str) -> int:
        with self._changed:
            self._unfinished += text
            if "\n" in text or len(self._unfinished) > io.DEFAULT_BUFFER_SIZE:
                self.flush()
        return len(text)

    def flush(self) -> None:
        with self._changed:
            text, self._unfinished = self._unfinished, ""
            if self._size > MAX_WAITING_BYTES:
                self._lost += text.count("\n")
            elif text:
                data = text.replace("\n", os.linesep).encode(self._encoding, _NEAREST)
                self._waiting.append(data)
                self._size += len(data)
                self._changed.notify_all()
                if self._thread.ident is None:
                    with suppress(RuntimeError):  # no thread is to be had; the next line tries
                        self._thread.start()

    def close(self) -> None:
        """Nothing, since a copy that a fork has made may find its lock held for good."""

    def drain(self, patience: float) -> bool:
        """Wait for what is left to be passed on. False if some of it still waits."""
        with self._changed:
            self.flush()
            return self._changed.wait_for(lambda: not self._waiting, patience)

    def _pass_on(self) -> None:
        while True:
            with self._changed:
                data = self._changed.wait_for(lambda: self._waiting)[0]
            is_written, lost = self._write_out(data), 0
            with self._changed:
                if not is_written:
                    self._lost += data.count(b"\n")
                elif len(self._waiting) == 1:
                    lost, self._lost = self._lost, 0
                self._size -= len(data)
            if lost and self._on_loss:
                self._on_loss(lost)  # outside our lock, as the log has one of its own
            with self._changed:
                self._waiting.popleft()
                self._changed.notify_all()

    def _write_out(self, data: bytes) -> bool:
        # Beneath the buffer, whose lock would hang the interpreter's exit and any fork.
        buffer: Any = getattr(self.target, "buffer", None)
        try:
            while data:
                count = getattr(buffer, "raw", buffer).write(data)
                if not count:  # someone has made the descriptor non-blocking
                    time.sleep(_RETRY)
                data = data[count or 0 :]
        except (OSError, ValueError, AttributeError):  # full, closed, or never there
            return False
        return True


@contextmanager
def spooled_console(on_loss: Callable[[int], None]) -> Iterator[None]:
    """All that is printed meanwhile goes through a Spool, also what a user's law prints."""
    # After a fork they are the parent's spools, which have no thread here.
    out, err = (s.target if isinstance(s, Spool) else s for s in (sys.stdout, sys.stderr))
    spools = Spool(out, None), Spool(err, on_loss)
    sys.stdout, sys.stderr = spools
    try:
        yield
    finally:
        for spool in spools:
            spool.drain(_PATIENCE_AT_THE_END)
        sys.stdout, sys.stderr = out, err
