"""The worker processes of a local cluster.

They are plain children, not Dask's spawned ones. So they start while the parent is still importing Dask, a
user's script needs no `__main__` guard, and neither Ctrl-C nor their logs cross between them and the terminal.
"""

import asyncio
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from stream_stklip.runs.cluster.tasks import ClusterLostError
from stream_stklip.runs.cluster.worker import THREAD_CAPS

LOOPBACK = "127.0.0.1"
# Dask opens an HTTP port whatever it is told, so that is kept on loopback and serves nothing.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
QUIET_CONFIG = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


class LocalWorkers:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._processes: list[subprocess.Popen[bytes]] = []

    def start(self, count: int) -> None:
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()", str(self._folder)]
        ours = {"NUMBA_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        with (self._folder / "log").open("ab") as log:
            for _ in range(count):
                self._processes.append(
                    subprocess.Popen(
                        command,
                        stdin=subprocess.PIPE,
                        stdout=log,
                        stderr=log,
                        bufsize=0,
                        env=os.environ | THREAD_CAPS | ours,
                        start_new_session=True,
                    )
                )

    def join(self, address: str) -> None:
        for process in self._processes:
            assert process.stdin
            with suppress(BrokenPipeError):
                process.stdin.write(f"{address}\n".encode())

    def alive(self) -> int:
        if count := sum(process.poll() is None for process in self._processes):
            return count
        code, said = (
            self._processes[-1].returncode,
            (self._folder / "log").read_text(errors="replace").strip(),
        )
        cause = f"signal {-code}, perhaps for want of memory" if code < 0 else said.rpartition("\n")[2]
        raise ClusterLostError(f"every local worker has died: {cause or f'exit status {code}'}")

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.communicate()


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
