"""Replay: recordings through the processor, as fast as possible."""

import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_stklip import limits
from stream_stklip.errors import StklipError
from stream_stklip.result import Health, Result
from stream_stklip.runs.checkpoints import Checkpoints, array_digest, digest
from stream_stklip.runs.health import Pulse
from stream_stklip.runs.identity import inputs_id, run_id
from stream_stklip.runs.options import ReplayOptions, split_options
from stream_stklip.runs.outputs import Outputs, check_distinct
from stream_stklip.runs.stretches import Files, Stretch, plan_stretches
from stream_stklip.runs.threads import BackgroundRefresher, read_ahead, thread_budget
from stream_stklip.runs.two_pass import ThisProcess, TwoPass, Workers
from stream_stklip.settings import Settings
from stream_stklip.sinks.results.result_file import open_result
from stream_stklip.sinks.results.result_parts import from_parts, to_parts
from stream_stklip.sinks.terminal import Progress
from stream_stklip.sources.base import Recording
from stream_stklip.stages.modes.basis import Basis
from stream_stklip.stages.modes.reference import reference_basis
from stream_stklip.stages.mosaic import add_pointing, mosaic_result
from stream_stklip.stages.pipeline import Pipeline
from stream_stklip.stages.shards.passes import Stopped
from stream_stklip.stages.state import State

if TYPE_CHECKING:
    from stream_stklip.sources.keys import Keys

Inputs = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Recording


def replay(inputs: Inputs, output: str | os.PathLike[str] | None = None, **options: Any) -> Result:
    """Process one recording, or several as one observation, and write the result if `output` is given.

    The options are those of `stream-stklip replay`, as keywords: `replay("table.h5", lags=4, bin="2ms")`.
    """
    return Replay(inputs, output, *split_options(options, ReplayOptions)).run()


class Replay:
    def __init__(
        self,
        inputs: Inputs,
        output: str | os.PathLike[str] | None,
        settings: Settings,
        options: ReplayOptions,
        *,
        progress: Progress | None = None,
        keys: "Keys | None" = None,
    ) -> None:
        self.settings, self.options, self.keys = settings, options, keys
        self.output = Path(output) if output else None
        self.progress = progress or Progress(shown=False)
        self.stop = threading.Event()  # set it to end early, with the result so far
        self.source = inputs if isinstance(inputs, Recording) else Files.of(inputs, options.beammap, settings)
        if options.two_pass and settings.memory_us:
            raise StklipError(
                "--memory can't be used with --two-pass, which applies one basis to every frame"
            )
        if (options.scheduler or options.workers or options.shard_us) and not options.two_pass:
            raise StklipError(
                "--scheduler, --workers and --shard need --two-pass: a causal pass can't be split"
            )
        if (options.scheduler or options.workers) and (options.checkpoint or isinstance(inputs, Recording)):
            raise StklipError(
                "a cluster reads files and redoes lost shards by itself, so it takes no --checkpoint"
            )
        read = (*getattr(self.source, "paths", ()), *options.beammap, options.reference)
        check_distinct({"-o": self.output, "--checkpoint": options.checkpoint}, read)
        self._pulse = Pulse()
        self._pipeline: Pipeline | None = None
        self._earlier: State = {"stretch": 0, "mosaic": None, "first": None}  # the pointings already done

    def run(self) -> Result:
        with ExitStack() as stack:
            self.checkpoints = Checkpoints("replay", self.settings, self.options)
            self.outputs = stack.enter_context(
                closing(Outputs(self.output, self.options, self.checkpoints, self.keys))
            )
            stack.enter_context(closing(self.progress))
            source, cluster = self.source, None
            if isinstance(source, Files) and (self.options.scheduler or self.options.workers):
                from stream_stklip.runs.cluster import ClusterWorkers, connect

                # First, so that workers start while the recording is being indexed.
                cluster = stack.enter_context(connect(self.options.scheduler, self.options.workers))
                source = source.absolute()
            self.recording = stack.enter_context(source.open()) if isinstance(source, Files) else source
            stretches = plan_stretches(self.recording, self.settings, self.options)
            self.checkpoints.belong_to(*self.identity(self.recording, stretches))
            if self.outputs.earlier and self.outputs.earlier.attrs["complete"]:
                return self.outputs.earlier
            plan = stretches[0].plan
            self._reference: Basis | None = None
            if self.options.reference:
                self._reference = reference_basis(plan, open_result(self.options.reference))
            if self.options.save_frames and not self.output:
                needed = 8 * stretches[-1].stop * plan.pixels
                limits.check_memory(needed, "keeping every residual frame", "give an output file")
            self._cluster: Workers | None = None
            if cluster and isinstance(source, Files):
                self._cluster = ClusterWorkers(
                    cluster,
                    source,
                    self.options.shard_us,
                    self.output,
                    self.progress,
                    self.stop,
                    self.recording,
                )
            stack.enter_context(thread_budget(1 if plan.rank else None))
            self.outputs.open_frames(plan.shape)
            result = self._process(stretches)
            return self.outputs.finish(result, self._health("ended"), resumable=not result.attrs["complete"])

    def identity(self, recording: Recording, stretches: list[Stretch]) -> tuple[str, str]:
        """Digests of the data, and of the data with the settings."""
        observation = recording.observation
        span = (recording.span_us, stretches[-1].end_us, observation.clock_zero_unix_s)
        from_files = isinstance(self.source, Files)
        inputs = inputs_id(getattr(self.source, "paths", ()), self.options)
        data = digest(array_digest(observation), span, inputs)
        return data, run_id(inputs if from_files else data, self.settings, self.options)

    def _process(self, stretches: list[Stretch]) -> Result:
        saved = self.checkpoints.saved and self.checkpoints.saved["run"]
        if saved:
            self._earlier = saved["earlier"]
        if not self.options.two_pass:
            self.progress.begin("replay", stretches[-1].end_us - stretches[0].time_us(0))
        for number in range(self._earlier["stretch"], len(stretches)):
            stretch, state, saved = stretches[number], saved["current"] if saved else None, None
            process = self._two_passes if self.options.two_pass else self._one_pass
            try:
                result, complete = process(stretch, state)
            except Stopped:  # with nothing to show of this pointing
                if not number:
                    raise
                complete = False
                break
            if len(stretches) > 1:
                mosaic = add_pointing(self._earlier["mosaic"], result, stretch.start, stretch.offset_px)
                first = self._earlier["first"] or list(to_parts(result))
                self._earlier = {"stretch": number + 1, "mosaic": mosaic, "first": first}
            if not complete:
                break
        if len(stretches) > 1:
            result = mosaic_result(self._earlier["mosaic"], from_parts(*self._earlier["first"]))
        result.attrs |= {"complete": complete, "two_pass": self.options.two_pass}
        if not complete:
            result.warnings.append("stopped early: this result covers only part of the recording")
        return result

    def _save(self, state: State, time_us: int = 0) -> None:
        self.checkpoints.save({"earlier": self._earlier, "current": state}, self.outputs.frames, time_us)

    def _health(self, state: str) -> Health:
        return self._pulse.measure(state, self._pipeline)

    def _one_pass(self, stretch: Stretch, state: State | None) -> tuple[Result, bool]:
        time_us, stop_us = stretch.time_us(stretch.start), stretch.time_us(stretch.stop)
        with closing(BackgroundRefresher()) as refresher:
            self._pipeline = None  # frees the last pointing's ring first
            pipeline = self._pipeline = Pipeline(stretch.plan, self._reference, refresher, stretch.start)
            pipeline.intake.binner.clock_may_step = False
            if state:
                pipeline.restore(state["pipeline"])
                time_us = state["time_us"]
            self.checkpoints.due(time_us)
            with read_ahead(stretch.read(self.recording, time_us, stop_us)) as batches:
                for batch in batches:
                    pipeline.on_residuals = self.outputs.residual_sink()
                    pipeline.push(batch)
                    time_us = batch.watermark_us
                    self.progress.reach(time_us - stretch.time_us(0))
                    if self.outputs.publisher and self._pulse.due():
                        self.outputs.show(pipeline, self._health("running"))
                    if stopped := self.stop.is_set() and time_us < stop_us:
                        break
                    if self.checkpoints.due(time_us) and time_us < stop_us:
                        self._save({"time_us": time_us, "pipeline": pipeline.state()}, time_us)
                else:
                    stopped = False
            if self.checkpoints.path:
                self._save({"time_us": time_us, "pipeline": pipeline.state()}, time_us)
            pipeline.on_residuals = self.outputs.residual_sink()
            pipeline.finish()
            return pipeline.snapshot()(), not stopped

    def _two_passes(self, stretch: Stretch, state: State | None) -> tuple[Result, bool]:
        workers = self._cluster
        if workers is None:
            every_us = self.checkpoints.every_us if self.checkpoints.path else None
            workers = here = ThisProcess(self.recording, self.progress, self.options.shard_us or every_us)
            here.after_batch = self._stop_if_asked
            if state:
                here.done, here.shard_us = state["done"], state["shard_us"]
            if self.checkpoints.path:
                here.after_shard = lambda: self._save({"done": dict(here.done), "shard_us": here.shard_us})
                if not state:
                    here.after_shard()  # so that a result written on stopping can always be resumed
        passes = TwoPass(stretch, workers, self._reference)
        return passes.findings(self.outputs.residual_sink()).result(), passes.complete

    def _stop_if_asked(self) -> None:
        if self.stop.is_set():
            raise Stopped
        if self.outputs.publisher and self._pulse.due():
            self.outputs.show(None, self._health("running"))
