"""The flags of every command that reads logs."""

import argparse


def key_and_value(word: str) -> tuple[str, str]:
    """Split the `KEY=VALUE` of a flag."""
    key, equals, value = word.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{word!r} needs a name, an equals sign and a value")
    return key.strip(), value.strip()


def add_log_flags(parser: argparse.ArgumentParser) -> None:
    """Add `--column` and `--invert-current`, which give `columns` (a list of pairs) and `invert_current`."""
    group = parser.add_argument_group("reading the log")
    group.add_argument(
        "--column",
        dest="columns",
        action="append",
        default=[],
        type=key_and_value,
        metavar="NAME=HEADING[:UNIT]",
        help="say which column is which, as in current_a=Shunt:mA or 'cell_*_v=Block *'; may be repeated",
    )
    group.add_argument("--invert-current", action="store_true", help="flip the sign of the logged current")
