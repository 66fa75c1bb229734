"""The retained-state file, for a warm restart."""

import asyncio
import hashlib
import json
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from controller_service.loop.block import LoopBlock
from controller_service.loop.config import LoopConfig
from cstr_core.errors import UserError
from cstr_core.formats.durations import format_duration

log = structlog.get_logger()

FORMAT = 1
FILE_NAME = "controller-state.json"
_MAX_BYTES = 32 * 1024 * 1024
# What the state means depends on these. The rest of the table may change between starts.
_DEFINING_KEYS = {
    "sample_time",
    "setpoint",
    "law",
    "alternatives",
    "observer",
    "parameters",
    "limits",
    "reference",
}


class Start(IntEnum):
    """How a controller started."""

    COLD = 0
    WARM = 1
    STATE_REJECTED = 2


class _RejectedError(Exception):
    """A retained state that cannot be used. The message says why."""


def fingerprint(config: LoopConfig, loops: int) -> str:
    """Made of what the user wrote only, so that a later release's defaults do not change it."""
    model = config.model
    outputs = {name: entry.equation for name, entry in model.file.outputs.items()}
    return _digest(
        {
            "equations": [model.file.definitions, model.file.equations | outputs],
            "variables": [list(model.state_index), list(model.input_index), model.file.measured],
            "controller": config.settings.model_dump(include=_DEFINING_KEYS, exclude_unset=True),
            "outputs": config.problem.outputs,
            "loops": loops,
        }
    )


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


class RetainedFile:
    """The retained-state file. It is read once, and then kept up to date from a thread."""

    def __init__(self, folder: Path, config: LoopConfig, loops: int) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"cannot use {folder} for state: {error.strerror}") from None
        self.path = folder / FILE_NAME
        self.failing = False
        self._fingerprint = fingerprint(config, loops)
        self._max_age = config.settings.restart.max_age
        self._saving = asyncio.Lock()
        self._asked = self._saved = 0

    def load(self, make_block: Callable[[], LoopBlock]) -> tuple[Start, list[str], float]:
        """How the start is, each loop's checkpoint if it is warm, and their age in seconds."""
        if not self.path.exists():
            return Start.COLD, [], 0.0
        try:
            states, age = self._read()
            _try_out(states, make_block)
        except _RejectedError as rejected:
            self._keep_aside(str(rejected))
            return Start.STATE_REJECTED, [], 0.0
        return Start.WARM, [json.dumps(state) for state in states], age

    def _read(self) -> tuple[list[Any], float]:
        try:
            with self.path.open("rb") as file:
                content = json.loads(file.read(_MAX_BYTES))
            if content["format"] != FORMAT:
                raise _RejectedError("its format is from another release")
            checksum = content.pop("checksum")
        except OSError as error:
            raise _RejectedError(f"it cannot be read: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise _RejectedError("it is corrupt") from None
        if checksum != _digest(content):
            raise _RejectedError("it is corrupt: the checksum is wrong")
        if content["fingerprint"] != self._fingerprint:
            raise _RejectedError("it belongs to another model or controller")
        age = time.time() - content["saved_at"]
        if abs(age) > self._max_age:
            raise _RejectedError(f"it is stale: saved {format_duration(abs(age))} from now")
        return content["loops"], max(age, 0.0)

    def _keep_aside(self, cause: str) -> None:
        aside = self.path.with_suffix(f".rejected-{time.time_ns() // 1_000_000}.json")
        try:
            self.path.rename(aside)
        except OSError as error:
            raise UserError(
                f"{self.path} cannot be used ({cause}) nor moved aside ({error.strerror})"
            ) from None
        log.error("retained state rejected; starting cold", cause=cause, kept_as=str(aside))

    async def save(self, states: Sequence[str | None]) -> None:
        """Return once what `states` holds now is on the disk, or the disk has refused it."""
        self._asked += 1
        mine = self._asked
        async with self._saving:
            if self._saved >= mine or None in states:
                return
            covered = self._asked
            try:
                await _off_the_loop(partial(self._write, [state or "" for state in states]))
            except OSError as error:
                if not self.failing:
                    log.error("cannot retain state", file=str(self.path), cause=error.strerror)
                self.failing = True
                return
            if self.failing:
                log.info("retaining state again", file=str(self.path))
            self.failing, self._saved = False, covered

    def _write(self, states: list[str]) -> None:
        content = {
            "format": FORMAT,
            "fingerprint": self._fingerprint,
            "saved_at": time.time(),
            "loops": [json.loads(state) for state in states],
        }
        draft = self.path.with_suffix(".tmp")
        with draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps(content | {"checksum": _digest(content)}))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
        if os.name == "posix":
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


async def _off_the_loop(work: Callable[[], None]) -> None:
    """Unlike `asyncio.to_thread`, it lets the process end although a disk hangs."""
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
    await asyncio.wrap_future(done)


def _try_out(states: list[Any], make_block: Callable[[], LoopBlock]) -> None:
    """A state that would bring the scan down must not get that far."""
    try:
        for state in states:
            block = make_block()
            block.restore(state)
            if len(block.values()) != len(block.tags):
                raise ValueError("it has the wrong number of values")
    except Exception as error:
        raise _RejectedError(f"it does not fit this controller: {error!r}") from None
