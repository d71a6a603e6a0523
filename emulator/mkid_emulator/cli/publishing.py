"""What `serve` and `play` share: where and how fast to publish, faults, signals and the summary."""

import argparse
import json
import math
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from mkid_emulator.serving.faults import AT_A_TIME, BY_CHANCE, FOR_A_TIME, Faults, FaultySender
from mkid_emulator.serving.player import Playback, play
from stream_stklip.errors import StklipError
from stream_stklip.sources.base import Recording
from stream_stklip.sources.keys import add_key_arguments, keys_from_arguments
from stream_stklip.sources.sockets import check_address
from stream_stklip.units import parse_duration_us

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"


def add_publishing_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bind",
        metavar="ADDRESS",
        action="append",
        help=f"tcp://HOST:PORT, ipc://PATH or a port; port * picks a free one (default: {DEFAULT_ADDRESS})",
    )
    parser.add_argument("--speed", default="1", help="times real time, or max (default: 1)")
    parser.add_argument("--packet", metavar="DURATION", default="2ms", help="time in a packet (default: 2ms)")
    kinds = zip((BY_CHANCE, AT_A_TIME, FOR_A_TIME), ("0.01", "3s", "2s+500ms"), strict=True)
    parser.add_argument(
        "--fault",
        metavar="KIND=VALUE",
        action="append",
        default=[],
        help="; ".join(f"{'|'.join(names)}={value}" for names, value in kinds) + "; may repeat",
    )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    add_key_arguments(parser, binds=True, connects=False)


def parse_speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text) or math.inf
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise StklipError(f"--speed: {text!r} is not a number above 0, or max")
    return speed


def _stop_on_signals() -> threading.Event:
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)  # a second one is obeyed at once

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    return stop


def publish(
    arguments: argparse.Namespace, open_source: Callable[[], Recording], lossless: bool, **choices: Any
) -> None:
    """Check the options, and only then open the source, which may take a while."""
    speed, packet_us = parse_speed(arguments.speed), parse_duration_us(arguments.packet, "--packet")
    if not 10 <= packet_us <= 1_000_000:
        raise StklipError("--packet must be from 10us to 1s")
    if not 0 <= arguments.seed < 2**64:
        raise StklipError("--seed must be a whole number from 0 to 2^64 - 1")
    playback = Playback(speed, packet_us, **choices)
    addresses = arguments.bind or [DEFAULT_ADDRESS]
    if len(addresses) > 1:
        raise StklipError("give one --bind; only Gen3 boards take several")
    address = check_address(addresses[0], binding=True)
    faults, keys = Faults.parse(arguments.fault, arguments.seed), keys_from_arguments(arguments)
    with open_source() as source:
        options = {"keys": keys, "lossless": lossless or math.isinf(speed), "stop": _stop_on_signals()}
        with FaultySender(address, source.observation, source.span_us[0], faults, **options) as sender:
            print(f"publishing on {sender.address}", file=sys.stderr, flush=True)
            # The thread that reads ahead must not keep a due packet waiting for the usual 5 ms.
            sys.setswitchinterval(0.0005)
            summary = play(source, sender, playback) | sender.account()
    print(json.dumps(summary) if arguments.json else _describe(summary))


def _describe(summary: dict[str, Any]) -> str:
    text = "sent {photons_sent:,} photons, {duration_s:g} s of data, in {elapsed_s:.1f} s"
    faults = ", ".join(f"{count} {kind}" for kind, count in summary["faults"].items())
    return text.format(**summary) + (f"\nfaults injected: {faults}" if faults else "")
