"""Whether Firedrake and icepack can be used. Importing them starts MPI, so this does not."""

import importlib.util
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path

from xrsst._errors import MissingPackageError, printable

_FIREDRAKE = (
    "Firedrake is not installed. Build it with scripts/firedrake.sh in a clone of xrsst, or see "
    "https://www.firedrakeproject.org/install.html, and install xrsst into that environment."
)
_ICEPACK = "Install the glacier model from its repository: https://icepack.github.io/install/."
_EMBEDDED = "The default back end, 'embedded', solves the same equations."


def missing(packages: tuple[str, ...]) -> list[str]:
    """What stands in the way of using these packages, each as a sentence with its mend."""
    problems = []
    if "firedrake" in packages and _source("firedrake") is None:
        problems.append(_FIREDRAKE)
    if "icepack" in packages:
        source = _source("icepack")
        if source is None:
            problems.append(
                f"icepack is not installed. {_ICEPACK} Do not run 'pip install icepack': that "
                "name on PyPI is an unrelated file archiver."
            )
        elif not (source.parent / "models" / "ice_stream.py").exists():
            problems.append(
                f"The icepack at {source.parent} is not the glacier model: that name on PyPI is "
                f"an unrelated file archiver. Run 'pip uninstall icepack'. {_ICEPACK}"
            )
    return problems


def check_installed(backend: str, packages: tuple[str, ...]) -> None:
    if problems := missing(packages):
        raise MissingPackageError(
            f"The {backend} back end cannot run. {' '.join(problems)} {_EMBEDDED}"
        )


@contextmanager
def naming_mismatch() -> Iterator[None]:
    """Blame the pair of releases when icepack fails on arguments that are known to be sound.

    icepack keeps one version number over many commits, so only running it can tell.
    """
    try:
        yield
    except ModuleNotFoundError:
        raise  # It names a package that icepack needs.
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        frames = traceback.walk_tb(error.__traceback__)
        modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
        if not any(module.partition(".")[0] == "icepack" for module in modules):
            raise
        raise MissingPackageError(
            f"The installed icepack does not run on Firedrake {version('firedrake')} "
            f"({type(error).__name__}: {printable(error)}). icepack 1.1.0 at commit 2135b12 runs "
            "on Firedrake 2025.10, which scripts/firedrake.sh builds in a clone of xrsst. Use that "
            f"pair, or an icepack that is made for your Firedrake. {_EMBEDDED}"
        ) from error


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"  # importable from a source tree


def _source(package: str) -> Path | None:
    spec = importlib.util.find_spec(package)
    # A folder that merely has the package's name, such as a clone, has no origin.
    return Path(spec.origin) if spec is not None and spec.origin else None
