"""The entry point of `stream-stklip`."""

from collections.abc import Sequence

from stream_stklip.cli.dispatch import dispatch

COMMANDS = {
    "demo": "run the emulator and the processor together, and draw the result",
    "live": "process a live feed",
    "replay": "process recordings",
    "batch": "process every observation in a folder",
    "sweep": "try a grid of lags and modes",
    "inject": "measure throughput and contrast by injecting planets as photons",
    "report": "draw figures, contrast curves and candidates from a result",
    "view": "open the browser console on a running processor or a result",
    "info": "say what a recording or a result holds",
    "keys": "make a pair of CURVE keys",
}


def main(argv: Sequence[str] | None = None) -> int:
    example = "stream-stklip replay table.h5 -o result.h5"
    return dispatch("stream-stklip", "stream_stklip.cli", COMMANDS, example, argv)
