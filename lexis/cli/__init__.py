"""The `lexis` command."""

import argparse
from collections.abc import Sequence

import lexis

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="lexis")
    parser.add_argument("--version", action="version", version=f"lexis {lexis.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="analyse the lung cancer data in three ways")
    demo.add_argument("--output", default="lexis-demo.png", help="the figure to write")
    options = parser.parse_args(argv)

    from lexis.cli.demo import run

    run(options)
    return 0
