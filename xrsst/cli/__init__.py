"""The ``xrsst`` command: argument parsing and printing."""

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from xrsst._errors import InputError, MissingPackageError, printable
from xrsst._version import __version__
from xrsst.cli import _check, _reproduce, _simulate

__all__ = ["main"]

_COMMANDS = (_check, _simulate, _reproduce)


class _Once(argparse.Action):
    """Stores a value, and refuses another one for the same flag."""

    def __call__(
        self, parser: Any, options: argparse.Namespace, value: Any, flag: str | None = None
    ) -> None:
        if flag and vars(parser).setdefault("given", {}).setdefault(self.dest, value) != value:
            raise InputError(f"{flag} was given twice, with different values. Give it once.")
        setattr(options, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = _Parser(
        prog="xrsst", description="Test whether a fitted model's residuals hold a pattern."
    )
    parser.add_argument("--version", action="version", version=f"xrsst {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for command in _COMMANDS:
        command.register(commands)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A batch job's locale may have no σ or π.
            stream.reconfigure(errors="backslashreplace")
    try:
        options = parser.parse_args(
            _with_each_model(arguments), argparse.Namespace(arguments=arguments)
        )
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = int(options.run(options))
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        _discard_output()  # The reader has what it wanted.
        return 141
    except KeyboardInterrupt:
        print("xrsst: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        # Python's own status would be 1, which here means that a model was rejected.
        if os.environ.get("XRSST_TRACEBACK"):
            traceback.print_exc()
        print(f"xrsst: error: {printable(_message(error))}", file=sys.stderr)
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        return 2


def _with_each_model(arguments: list[str]) -> list[str]:
    """After the observations, all the files that a shell made of ``--model *.nc`` are models."""
    if arguments[:1] != ["check"] or "".join(arguments[1:2]).startswith("-"):
        return arguments
    words: list[str] = []
    for word in arguments:
        follows = words[-2:-1] == ["--model"] and not word.startswith("-")
        words += ["--model", word] if follows else [word]
    return words


def _message(error: Exception) -> str:
    if isinstance(error, InputError | MissingPackageError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"There is not enough memory ({error}). Test a smaller area, or use --scheduler."
    return f"{type(error).__name__}: {error}. Set XRSST_TRACEBACK=1 to see where this arose."


def _discard_output() -> None:
    """Python must not complain when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"xrsst: warning: {printable(message)}", file=sys.stderr)
