"""The retained-state file."""

import asyncio
import json
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import structlog

from controller_service.blocks.signals import Mode
from controller_service.loop.config import LoopConfig
from controller_service.loop.sample import least_active
from controller_service.supervisor.origin import Origin, digest, fingerprint, origin_of
from cstr_core.errors import UserError

log = structlog.get_logger()

FORMAT = 1
FILE_NAME = "controller-state.json"
LONGEST_WAIT_FOR_THE_DISK = 5.0
# A shadow run's modes and integrals were never those of the plant.
_SHADOW_FILE_NAME = "controller-state.shadow.json"
_MAX_BYTES = 32 * 1024 * 1024
# A file that cannot be replaced is given a date at the start of 2000, which stands for the mode
# that it should have held. That needs neither free space nor a writable folder, and it still shows
# when the disk works again. Some file systems keep only even seconds.
_DATE_OF = {mode: 946_684_800 + 2 * mode for mode in (Mode.MANUAL, Mode.AUTO, Mode.FAIL_SAFE)}
_MODE_OF: dict[float, Mode] = {date: mode for mode, date in _DATE_OF.items()}


class UnusableError(Exception):
    """A retained state that cannot be read. The message says why."""


class Retained(NamedTuple):
    """What the file holds."""

    loops: list[Any]
    age: float  # wall seconds since the plant was last seen; negative if the clock was set back
    origin: Origin | None  # None if an earlier release saved it, for another scenario
    fits: bool  # the scenario has not been edited in a way that changes the state's meaning
    unsaved_mode: Mode | None  # of a later state that could not be saved, if there was one


class RetainedFile:
    """The retained-state file. It is read once, and then kept up to date from a thread."""

    def __init__(self, folder: Path, config: LoopConfig, loops: int) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(
                f"cannot create the state folder {folder}: {error.strerror}; "
                "give --state-dir a folder that you can write to"
            ) from None
        self.path = folder / (_SHADOW_FILE_NAME if config.settings.link.shadow else FILE_NAME)
        self.failing = False
        self._draft = self.path.with_suffix(".tmp")
        self._aside: Path | None = None
        self._fingerprint, self._origin = fingerprint(config, loops), origin_of(config)
        self._saving = asyncio.Lock()
        self._asked = self._saved = 0

    def read(self) -> Retained | None:
        """None if there is no file. Raises UnusableError."""
        try:
            with self.path.open("rb") as file:
                unsaved_mode = _MODE_OF.get(os.fstat(file.fileno()).st_mtime)
                content = json.loads(file.read(_MAX_BYTES))
            if content["format"] != FORMAT:
                raise UnusableError("its format is from another release")
            if content.pop("checksum") != digest(content):
                raise UnusableError("it is corrupt: the checksum is wrong")
            fits = content["fingerprint"] == self._fingerprint
            origin = content.get("origin", self._origin if fits else None)
            age = time.time() - content["saved_at"]
            return Retained([*content["loops"]], age, origin, fits, unsaved_mode)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise UnusableError(f"it cannot be read: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise UnusableError("it is corrupt") from None

    def keep_aside(self) -> Path:
        """Where the present file will be kept when it is first replaced."""
        self._aside = self.path.with_suffix(f".rejected-{time.time_ns() // 1_000_000}.json")
        return self._aside

    def try_the_disk(self) -> None:
        """Set `failing` if a state could not be saved now."""

        def write_and_remove() -> None:
            self._draft.write_text("{}", encoding="utf-8")
            self._draft.unlink()

        try:
            _in_a_thread(write_and_remove).result(LONGEST_WAIT_FOR_THE_DISK)
        except OSError as error:
            self._note_failure(error.strerror or "the disk does not answer")

    async def save(self, states: Sequence[str], age: Callable[[], float]) -> None:
        """Return once what `states` holds now is on the disk, or the disk has refused it."""
        self._asked += 1
        mine = self._asked
        async with self._saving:
            if self._saved >= mine:
                return
            covered = self._asked
            work = partial(self._write, [*states], time.time() - age())
            try:
                await asyncio.wrap_future(_in_a_thread(work))
            except OSError as error:
                self._note_failure(error.strerror)
                return
            if self.failing:
                log.info("retaining state again", file=str(self.path))
            self.failing, self._saved = False, covered

    def _note_failure(self, cause: str | None) -> None:
        if not self.failing:
            advice = "control goes on; check the folder's free space and permissions"
            log.error("cannot retain state", file=str(self.path), cause=cause, advice=advice)
        self.failing = True

    def _write(self, states: list[str], saved_at: float) -> None:
        loops = [json.loads(state) for state in states]
        content = {
            "format": FORMAT,
            "fingerprint": self._fingerprint,
            "origin": self._origin,
            "saved_at": saved_at,
            "loops": loops,
        }
        try:
            self._replace(json.dumps(content | {"checksum": digest(content)}))
        except OSError:
            date = _DATE_OF[least_active(*(Mode(loop["mode"]) for loop in loops))]
            with suppress(OSError):
                os.utime(self.path, (date, date))
            raise

    def _replace(self, text: str) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if self._aside and self.path.exists():
            try:  # with a link there is no moment without a file, and so no cold start
                self._aside.hardlink_to(self.path)
            except OSError:
                self.path.rename(self._aside)
        self._aside = None
        self._draft.replace(self.path)
        if os.name == "posix":
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def _in_a_thread(work: Callable[[], None]) -> Future[None]:
    """Unlike an executor, it lets the process end although a disk hangs."""
    done: Future[None] = Future()
    done.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work()
        except Exception as error:
            done.set_exception(error)
        else:
            done.set_result(None)

    threading.Thread(target=run, name="retain", daemon=True).start()
    return done
