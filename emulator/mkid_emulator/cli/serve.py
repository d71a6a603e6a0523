"""Simulate a scene and publish its photons, as a camera would.

The stream ends after --duration, or at Ctrl-C.
"""

import argparse

from mkid_emulator.cli.publishing import add_publishing_arguments, publish
from mkid_emulator.cli.scene_options import add_scene_arguments, make_emulator

EXAMPLE = """
mkid-emulator serve --scene demo --bind tcp://127.0.0.1:5555
mkid-emulator serve --duration 10s --wait --fault lose=0.01 --fault restart=5s --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scene_arguments(parser, "until Ctrl-C")
    parser.add_argument(
        "--wait",
        action="store_true",
        help="start when a subscriber comes, and wait for it if it falls behind",
    )
    add_publishing_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    publish(
        arguments,
        lambda: make_emulator(arguments, None),
        lossless=arguments.wait,
        slow_advice="`mkid-emulator record` this scene and then `play` it",
        wait=arguments.wait,
    )
