"""The passes of a two-pass run as tasks: one for each shard, and a tree of merges."""

import socket
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stklip.errors import StklipError
from stream_stklip.runs.cluster.parts import hand_over_part, writing_part
from stream_stklip.runs.cluster.tasks import Cluster, Future
from stream_stklip.runs.stretches import Files, Stretch
from stream_stklip.runs.two_pass import Found, Look, Pass
from stream_stklip.sinks.terminal import Progress
from stream_stklip.sources.base import Recording
from stream_stklip.stages import passes
from stream_stklip.stages.passes import Shard
from stream_stklip.stages.projector import ResidualSink
from stream_stklip.stages.state import State

# A shorter shard spends much of its time on its lead-in; a longer one is a lot to do again.
_SHORTEST_SHARD_BLOCKS = 8
_LONGEST_SHARD_BLOCKS = 240


class SharedFiles:
    """Files that a worker must see as we do. A copy checks that, the first time that it is asked to."""

    def __init__(self, files: Files) -> None:
        self.files = files.absolute()
        self._sizes, self._checked = self.files.sizes(), False

    def check(self) -> None:
        if self._checked:
            return
        where = f"the worker on {socket.gethostname()}"
        advice = "every worker must see the data at the same path"
        for name in (*self.files.paths, *self.files.beammap):
            if not Path(name).exists():
                raise StklipError(f"{where} cannot see {name}; {advice}")
        if self.files.sizes() != self._sizes:
            raise StklipError(
                f"{where} sees another size for {self.files.paths[0]}{' ...' * (len(self._sizes) > 1)}; "
                f"{advice}, and they must not be growing"
            )
        self._checked = True


def _open(shared: SharedFiles) -> Recording:
    shared.check()
    with shared.files.open() as recording:
        return recording


def _reader(stretch: Stretch, shared: SharedFiles, recording: Recording) -> passes.Reader:
    shared.check()
    return lambda start, stop: stretch.read(recording, stretch.time_us(start), stretch.time_us(stop))


def _look(job: Look[Found], stretch: Stretch, shared: SharedFiles, recording: Recording) -> Found:
    return job(stretch.plan, _reader(stretch, shared, recording), stretch.start, stretch.stop)


def _shard(
    job: Pass,
    shard: Shard,
    part: Path | None,
    matrices: Any,
    stretch: Stretch,
    shared: SharedFiles,
    recording: Recording,
) -> State:
    read = _reader(stretch, shared, recording)
    if part is None:
        return job(stretch.plan, read, shard, matrices)
    with writing_part(part) as sink:
        return job(stretch.plan, read, shard, matrices, sink)


class _Tree:
    """Merges neighbours as they are added. Its shape depends only on their number, and so does the rounding."""

    def __init__(self, cluster: Cluster, good: NDArray[np.bool_]) -> None:
        self._cluster, self._good = cluster, good
        self._branches: list[tuple[int, Future]] = []  # each with its number of leaves

    def _merge_last_two(self) -> None:
        (few, early), (more, late) = self._branches[-2:]
        # Ahead of any shard, so that summaries don't pile up.
        merged = self._cluster.submit(passes.merge, self._good, inputs=[early, late], priority=1)
        self._branches[-2:] = [(few + more, merged)]

    def add(self, leaf: Future) -> None:
        self._branches.append((1, leaf))
        while len(self._branches) > 1 and self._branches[-2][0] == self._branches[-1][0]:
            self._merge_last_two()

    def root(self) -> Future:
        while len(self._branches) > 1:
            self._merge_last_two()
        return self._branches[0][1]


class ClusterWorkers:
    """`Workers` on a cluster. Given the `recording`, opened by absolute paths, they need not index it again."""

    def __init__(
        self,
        cluster: Cluster,
        files: Files,
        shard_us: int | None,
        output: Path | None,
        progress: Progress,
        stop: threading.Event,
        recording: Recording | None = None,
    ) -> None:
        self.cluster, self.shard_us, self.output, self.progress = cluster, shard_us, output, progress
        cluster.stop = stop
        shared = cluster.share(SharedFiles(files))
        opened = cluster.submit(_open, inputs=[shared]) if recording is None else cluster.share(recording)
        self._source = [shared, opened]
        self._stretch: tuple[Stretch, Future] | None = None

    def _inputs(self, stretch: Stretch) -> list[Future]:
        if self._stretch is None or self._stretch[0] is not stretch:
            self._stretch = stretch, self.cluster.share(stretch)
        return [self._stretch[1], *self._source]

    def shard_frames(self, stretch: Stretch) -> int:
        if self.shard_us:
            return self.shard_us // stretch.plan.bin_us
        frames, block, threads = (
            stretch.stop - stretch.start,
            stretch.plan.block_frames,
            self.cluster.threads(),
        )
        rounds = max(-(-frames // (threads * _LONGEST_SHARD_BLOCKS * block)), 1)
        return max(-(-frames // (threads * rounds)), _SHORTEST_SHARD_BLOCKS * block)

    def look(self, job: Look[Found], stretch: Stretch) -> Found:
        found: Found = self.cluster.result(self.cluster.submit(_look, job, stretch, inputs=self._source))
        return found

    def fold(
        self, job: Pass, stretch: Stretch, shards: list[Shard], shared: Any, sink: ResidualSink | None
    ) -> State:
        cluster, tree = self.cluster, _Tree(self.cluster, stretch.plan.good)
        inputs = [cluster.share(shared), *self._inputs(stretch)]
        self.progress.begin(job.__name__, len(shards), "shards", 1)
        with ExitStack() as stack:
            folder = self._parts_folder(stack) if sink else None
            parts = [folder and folder / f"{number}.part" for number in range(len(shards))]
            tasks = (
                cluster.submit(_shard, job, shard, part, inputs=inputs)
                for shard, part in zip(shards, parts, strict=True)
            )
            for part, _ in zip(parts, self._in_order(tasks, tree), strict=True):
                if part and sink:
                    hand_over_part(part, sink)
            return dict(cluster.result(tree.root()))

    def map(self, job: Callable[[Any, Any], Found], items: Sequence[Any], shared: Any) -> list[Found]:
        """`job(item, shared)` for each item, with a progress bar."""
        self.progress.begin(job.__name__, len(items), "tasks", 1)
        answers = []
        for answer in self.cluster.map(job, items, shared):
            answers.append(answer)
            self.progress.reach(len(answers))
        return answers

    def _in_order(self, tasks: Iterator[Future], tree: _Tree) -> Iterator[None]:
        """Yield as each shard ends. Only a few are submitted ahead, which bounds both memory and part files."""
        running: deque[Future] = deque()
        passed = 0

        def top_up() -> None:
            while len(running) <= 2 * self.cluster.threads() and (task := next(tasks, None)) is not None:
                running.append(task)
                tree.add(task)
            for task in running:
                self.cluster.check(task)
            self.progress.reach(passed + sum(task.done() for task in running))

        top_up()
        while running:
            self.cluster.wait([running[0]], top_up)
            self.cluster.check(running.popleft())
            passed += 1
            top_up()
            yield

    def _parts_folder(self, stack: ExitStack) -> Path:
        beside = self.output or Path("residuals")
        home = None if self.cluster.local and not self.output else beside.absolute().parent
        scratch = tempfile.TemporaryDirectory(".parts", f".{beside.name}.", home, ignore_cleanup_errors=True)
        return Path(stack.enter_context(scratch))
