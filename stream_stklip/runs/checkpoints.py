"""When a run saves its state, and whether a saved state belongs to it."""

import hashlib
import json
import logging
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from stream_stklip.errors import StklipError
from stream_stklip.observation import Observation
from stream_stklip.runs.options import DEFAULT_CHECKPOINT_EVERY_US, RunOptions
from stream_stklip.settings import Settings
from stream_stklip.sinks.atomic import check_writable, remove_leftovers
from stream_stklip.sinks.checkpoint import read_checkpoint, write_checkpoint
from stream_stklip.sinks.results.frame_store import FrameStore
from stream_stklip.stages.state import State

_log = logging.getLogger(__name__)
_DECIDING_OPTIONS = ("save_frames", "start", "two_pass")


def digest(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()[:16]


def array_digest(observation: Observation) -> str:
    return digest(observation.shape, hashlib.sha256(observation.good.tobytes()).hexdigest())


def deciding_options(settings: Settings, options: RunOptions) -> dict[str, Any]:
    """All that a resumed run must share with the one that it continues, in the form that JSON gives back."""
    chosen = {name: value for name, value in options.as_options().items() if name in _DECIDING_OPTIONS}
    chosen["reference"] = bool(options.reference)
    return dict(json.loads(json.dumps(settings.as_options() | chosen)))


class Checkpoints:
    """Idle without --checkpoint. A checkpoint that can't be written costs a warning, not the run."""

    def __init__(self, command: str, settings: Settings, options: RunOptions) -> None:
        self.path = Path(options.checkpoint) if options.checkpoint else None
        self.every_us = options.checkpoint_every_us or DEFAULT_CHECKPOINT_EVERY_US
        self.header: State = {"command": command, "options": deciding_options(settings, options)}
        self.saved: State | None = None  # what --resume found
        self.warning: str | None = None
        self._next_us: int | None = None
        self._pool = ThreadPoolExecutor(1, "checkpoint")
        self._writing: Future[None] | None = None
        if self.path is None:
            return
        if self.path.exists() and not (options.resume or options.overwrite):
            raise StklipError(
                f"{self.path} already exists; pass --resume to carry on from it, or --overwrite"
            )
        check_writable(self.path, overwrite=True)
        remove_leftovers(self.path)
        if options.resume and self.path.exists():
            self.saved = read_checkpoint(self.path)
            self._check_options(self.saved)
        elif options.resume:
            _log.warning("there is no checkpoint at %s yet, so the run starts from the beginning", self.path)

    def _check_options(self, saved: State) -> None:
        if saved.get("command") != self.header["command"]:
            raise StklipError(f"cannot resume: {self.path} was written by `{saved.get('command')}`")
        for name, then in saved["options"].items():
            if (now := self.header["options"].get(name)) != then:
                then, now = ("left out" if value is None else value for value in (then, now))
                flag = "--" + name.replace("_", "-")
                raise StklipError(f"cannot resume: {flag} was {then} in {self.path}, and is {now} now")

    def belong_to(self, data: str, run_id: str) -> str:
        """Name the data and the run; a resumed run keeps the id that it had, which is returned."""
        if self.saved and self.saved["data"] != data:
            raise StklipError(f"cannot resume: {self.path} was made from other data, or another --duration")
        self.header |= {"data": data, "run_id": self.saved["run_id"] if self.saved else run_id}
        return str(self.header["run_id"])

    def due(self, time_us: int) -> bool:
        if self._next_us is None or time_us < self._next_us - self.every_us:
            self._next_us = time_us + self.every_us
        return self.path is not None and time_us >= self._next_us

    @property
    def busy(self) -> bool:
        return self._writing is not None and not self._writing.done()

    def save(self, state: State, frames: FrameStore | None, time_us: int = 0) -> None:
        """Written on another thread; `state` must be a copy."""
        self.wait()
        self._next_us = time_us + self.every_us
        whole = self.header | {"saved_frames": 0 if frames is None else len(frames), "run": state}
        self._writing = self._pool.submit(self._write, whole, frames)

    def _write(self, state: State, frames: FrameStore | None) -> None:
        assert self.path
        try:
            if frames is not None:
                frames.flush()
            write_checkpoint(self.path, state)
        except StklipError as error:
            if self.warning is None:
                self.warning = f"{error}; the last checkpoint stands, and the run goes on"
                _log.warning(self.warning)

    def wait(self) -> None:
        if self._writing:
            self._writing.result()

    def close(self) -> None:
        self._pool.shutdown()
