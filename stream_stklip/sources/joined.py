"""Several photon tables as one observation."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from stream_stklip.batches import Photons
from stream_stklip.errors import StklipError
from stream_stklip.sources.base import Recording
from stream_stklip.sources.table.header import TableHeader
from stream_stklip.sources.table.recording import TableRecording

Pointing = tuple[int, int, tuple[float, float] | None]
_SAME_POINTING_PX = 0.01
_MAX_OVERLAP_US = 10**6


@dataclass(eq=False)
class _Part:
    header: TableHeader
    shift_us: int  # from its own clock to the first table's
    table: TableRecording | None = None

    @property
    def start_us(self) -> int:
        return self.header.stated_span_us[0] + self.shift_us

    @property
    def stated_stop_us(self) -> int:
        return self.header.stated_span_us[1] + self.shift_us

    def surveyed(self) -> TableRecording:
        self.table = self.table or TableRecording(self.header)
        return self.table


def _zero_us(header: TableHeader) -> int:
    zero = header.observation.clock_zero_unix_s
    if zero is None:
        raise StklipError(
            f"{header.path} has no start time (UNIXSTR), so it cannot be joined to other tables"
        )
    return round(zero * 10**6)


def _check_pair(early: _Part, late: _Part) -> None:
    a, b = early.header, late.header
    if a.observation.shape != b.observation.shape:
        sizes = ["{1} x {0}".format(*header.observation.shape) for header in (a, b)]
        raise StklipError(f"{a.path} is {sizes[0]} pixels and {b.path} is {sizes[1]}; they cannot be joined")
    if early.start_us == late.start_us:
        raise StklipError(f"{a.path} and {b.path} start at the same time; they cannot be joined")
    if early.stated_stop_us - late.start_us > _MAX_OVERLAP_US:
        overlap_s = (early.stated_stop_us - late.start_us) / 1e6
        raise StklipError(f"{b.path} starts {overlap_s:g} s before {a.path} ends; they cannot be joined")


class Joined(Recording):
    """Tables in order of their start times, on the first one's clock.

    A pipeline table runs up to a second into the next, with the same photons, so each is read only up to the
    next one's start. Time that no table covers is a gap. One file is open at a time.
    """

    def __init__(self, headers: Sequence[TableHeader]) -> None:
        headers = sorted(headers, key=lambda header: _zero_us(header) + header.stated_span_us[0])
        self._parts = [_Part(header, _zero_us(header) - _zero_us(headers[0])) for header in headers]
        for early, late in pairwise(self._parts):
            _check_pair(early, late)
        self.observation = replace(
            headers[0].observation,
            good=np.logical_and.reduce([header.observation.good for header in headers]),
            has_wavelengths=all(header.observation.has_wavelengths for header in headers),
        )
        with self._parts[-1].surveyed() as last:
            self.span_us = self._parts[0].start_us, last.span_us[1] + self._parts[-1].shift_us
        self._stops = [part.start_us for part in self._parts[1:]] + [self.span_us[1]]
        self.pointings: list[Pointing] = []
        for part, stop in zip(self._parts, self._stops, strict=True):
            start, star = part.start_us, part.header.observation.dither_px
            if self.pointings and _same(self.pointings[-1][2], star):
                start, _, star = self.pointings.pop()
            self.pointings.append((start, stop, star))

    def sections(self) -> list["Joined"]:
        """Each table's share of the span, on the same clock, to be read apart from the others."""
        sections = []
        for part, stop in zip(self._parts, self._stops, strict=True):
            section = copy.copy(self)
            section._parts, section._stops, section.pointings = [part], [stop], []
            section.span_us = part.start_us, stop
            sections.append(section)
        return sections

    def _read_part(self, part: _Part, start: int, stop: int) -> Iterator[Photons]:
        shift = part.shift_us
        for other in self._parts[:-1]:
            if other is not part:
                other.table = None  # a night's surveys would add up
        with part.surveyed() as table:
            table.wanted_columns = [
                name
                for name in self.wanted_columns
                if name != "wavelength" or self.observation.has_wavelengths
            ]
            reached = start
            for batch in table.read(start - shift, stop - shift):
                np.add(batch.time_us, shift, out=batch.time_us)
                reached = batch.watermark_us + shift
                gaps = tuple((a + shift, b + shift) for a, b in batch.gaps_us)
                yield replace(batch, watermark_us=reached, gaps_us=gaps)
        if reached < stop:
            # Between the last photon and the exposure's end it was dark, not unobserved.
            unobserved = max(reached, part.stated_stop_us)
            yield Photons.none(stop, ((unobserved, stop),) if unobserved < stop else ())

    def read(self, start_us: int | None = None, stop_us: int | None = None) -> Iterator[Photons]:
        for part, stop in zip(self._parts, self._stops, strict=True):
            start = part.start_us if start_us is None else max(part.start_us, start_us)
            stop = stop if stop_us is None else min(stop, stop_us)
            if start < stop:
                yield from self._read_part(part, start, stop)

    def describe(self) -> dict[str, object]:
        return {
            "format": "photon tables",
            "tables": [str(part.header.path) for part in self._parts],
            "photons": sum(part.header.rows for part in self._parts),
            "pointings": len(self.pointings),
        }

    def close(self) -> None:
        for part in self._parts:
            if part.table is not None:
                part.table.close()


def _same(a: tuple[float, float] | None, b: tuple[float, float] | None) -> bool:
    return a is b if a is None or b is None else math.dist(a, b) < _SAME_POINTING_PX
