"""One job at a time in a run's directory, also where many machines share the file system.

The claim is a file that is created exclusively, which is atomic on NFS too. Its owner holds a lock on it, and rewrites
it every few seconds. A lock that is held shows at once that the owner lives. One that is free shows that it has died
only if it ran on this machine, since some file systems keep locks to each machine, or have none. Otherwise the file is
watched for a while. An owner that was only frozen finds before its next write that the claim is gone, and stops.
"""

import contextlib
import fcntl
import itertools
import os
import socket
import threading
import time
import uuid
from pathlib import Path

from .._errors import InputError

CLAIM = ".rbfloi-claim"
BEAT = 2.0  # seconds between two signs of life
SILENCE = 20.0  # seconds without one, after which a job on another machine is taken to have died
DYING = 1.5  # seconds that the ranks of a killed job may outlive its launcher


class Claim:
    """Claims `directory`, or raises an InputError that names the job which has it. Only one rank makes a claim."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / CLAIM
        job = f", job {os.environ['SLURM_JOB_ID']}" if "SLURM_JOB_ID" in os.environ else ""
        self.host = socket.gethostname()
        self.lines = [self.host, f"process {os.getpid()}{job}", uuid.uuid4().hex]
        directory.mkdir(parents=True, exist_ok=True)
        while True:
            try:
                self.file = os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o666)
                break
            except FileExistsError:
                with contextlib.suppress(FileNotFoundError):  # its owner has just finished
                    self._remove_if_dead()
        with contextlib.suppress(OSError):
            fcntl.flock(self.file, fcntl.LOCK_EX)
        self.is_released = threading.Event()
        self._write(0)
        self.pulse = threading.Thread(target=self._beat, daemon=True)
        self.pulse.start()

    def _write(self, beat: int) -> None:
        os.pwrite(self.file, "\n".join([*self.lines, f"{beat}\n"]).encode(), 0)
        os.fsync(self.file)

    def _beat(self) -> None:
        for beat in itertools.count(1):
            if self.is_released.wait(BEAT):
                return
            with contextlib.suppress(OSError):  # the run itself reports a full disk
                self._write(beat)

    def _read(self) -> list[str]:
        """Opening the file afresh makes NFS ask the server."""
        return self.path.read_text(errors="replace").splitlines()

    def _remove_if_dead(self) -> None:
        with open(self.path, "r+b") as other:
            seen = self._read()
            is_locked_by_us = self._lock(other.fileno())
            if is_locked_by_us and seen[:1] == [self.host]:
                if self._read() == seen:  # under the lock, so that two jobs cannot both take over
                    self.path.unlink()
                return
        deadline = time.monotonic() + SILENCE
        while self._read() == seen:
            if time.monotonic() > deadline:
                return self.path.unlink()
            time.sleep(0.05)
        raise self._refusal()

    def _lock(self, file: int) -> bool:
        """Returns False if the file system has no locks, and raises if another process holds this one."""
        deadline = time.monotonic() + DYING
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise self._refusal() from None
                time.sleep(0.05)
            except OSError:
                return False

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.path.parent} is in use by another job ({', '.join(self._read()[:2]) or 'which is starting'}): wait "
            "for it to end, or choose another output"
        )

    @property
    def is_held(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return self._read()[:3] == self.lines
        return False

    def require_held(self) -> None:
        if not self.is_held:
            raise InputError(
                f"this job has lost its claim on {self.path.parent}: another has taken the directory over, or "
                f"{CLAIM} was removed. Nothing more is written"
            )

    def release(self) -> None:
        self.is_released.set()
        self.pulse.join()
        with contextlib.suppress(OSError):
            if self.is_held:
                self.path.unlink()
        os.close(self.file)
