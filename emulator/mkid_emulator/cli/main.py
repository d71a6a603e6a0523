"""The entry point of `mkid-emulator`."""

from collections.abc import Sequence

from stream_stklip.cli.dispatch import dispatch

COMMANDS = {
    "serve": "simulate a scene and publish its photons",
    "record": "simulate a scene into a photon table, or another format",
    "play": "publish a recording",
}


def main(argv: Sequence[str] | None = None) -> int:
    example = "mkid-emulator serve --scene demo --bind tcp://127.0.0.1:5555"
    return dispatch("mkid-emulator", "mkid_emulator.cli", COMMANDS, example, argv)
