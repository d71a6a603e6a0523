"""The worker processes of a local cluster.

They are plain children, not Dask's spawned ones. So they start while the parent is still importing Dask, a
user's script needs no `__main__` guard, and neither Ctrl-C nor their logs pass through the terminal.
"""

import asyncio
import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from stream_stklip.runs.cluster.tasks import ClusterLostError
from stream_stklip.runs.cluster.worker import THREAD_CAPS

_log = logging.getLogger(__name__)
LOOPBACK = "127.0.0.1"
# Dask opens an HTTP port whatever it is told, so that is kept on loopback and serves nothing.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
QUIET_CONFIG = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


class LocalWorkers:
    """One that is killed is replaced, but not for ever."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._processes: list[subprocess.Popen[bytes]] = []
        self._address, self._spares = "", 0

    def _spawn(self) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()", str(self._folder)]
        ours = {"NUMBA_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        with (self._folder / "log").open("ab") as log:
            return subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                bufsize=0,
                env=os.environ | THREAD_CAPS | ours,
                start_new_session=True,
            )

    def _call(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin
        with suppress(BrokenPipeError):
            process.stdin.write(f"{self._address}\n".encode())

    def start(self, count: int) -> None:
        self._spares = count + 8
        for _ in range(count):
            self._processes.append(self._spawn())

    def join(self, address: str) -> None:
        self._address = address
        for process in self._processes:
            self._call(process)

    def alive(self) -> int:
        for number, process in enumerate(self._processes):
            if (process.poll() or 0) < 0 and self._spares:
                _log.warning("a worker was killed by signal %d, and is replaced", -process.returncode)
                process.communicate()
                self._spares -= 1
                self._processes[number] = self._spawn()
                self._call(self._processes[number])
        if count := sum(process.poll() is None for process in self._processes):
            return count
        code, said = self._processes[-1].returncode, (self._folder / "log").read_text(errors="replace")
        cause = (
            f"signal {-code}, perhaps for want of memory" if code < 0 else said.strip().rpartition("\n")[2]
        )
        raise ClusterLostError(f"every local worker has died: {cause or f'exit status {code}'}")

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        while self._processes:
            self._processes.pop().communicate()


def serve() -> None:
    """Work for the scheduler named on standard input, until that input closes with the parent's death."""
    import dask
    from distributed import Worker

    address = sys.stdin.readline().strip()

    def follow_parent() -> None:
        sys.stdin.read()
        os._exit(0)

    async def work() -> None:
        options = {"nthreads": 1, "memory_limit": 0, "local_directory": sys.argv[1], **NO_DASHBOARD}
        async with Worker(address, host=LOOPBACK, **options) as worker:  # type: ignore[arg-type]
            await worker.finished()

    threading.Thread(target=follow_parent, daemon=True).start()
    dask.config.set(QUIET_CONFIG)
    asyncio.run(work())
