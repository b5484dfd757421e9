"""Set up virtual environments in the checkout, and run the example or the checks in them.

    python3 scripts/run.py example
    python3 scripts/run.py test                       every check
    python3 scripts/run.py test PYTEST ARGUMENTS      only those tests
    python3 scripts/run.py bare [PYTEST ARGUMENTS]    a slice of the tests, with no extras
    python3 scripts/run.py lowest [PYTEST ARGUMENTS]  a slice at the lowest declared versions
    python3 scripts/run.py newest [PYTEST ARGUMENTS]  a slice on the newest Python and releases

It needs only Python 3.11 or later. Each version of Python gets its own environments.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

PROJECT = Path(__file__).resolve().parents[1]
VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
# The newest Python for which every extra has wheels.
NEWEST_PYTHON = "3.14"

# Each environment compiles every kernel that its slice touches, and that is most of its cost.
BARE = ["without_extras.py", "test_store.py"]
LOWEST = [
    # xarray, Zarr, netCDF4, Dask and Numba
    "test_store.py",
    "workflow/test_repeats.py::test_a_result_that_lacks_any_chunk_is_refused",
    "workflow/test_repeats.py::test_your_own_store_without_its_times_is_refused",
    "diagnostics/test_resume.py::test_a_half_written_store_is_refused",
    "test_formats.py::test_a_format_2_result_of_the_command_resumes_with_its_regions",
    # pandas, and the extra geo
    "products/test_dates.py",
    "products/test_decoding.py",
    "products/test_masks.py",
    "products/test_table.py",
    "products/test_workbook.py",
    # SciPy, and the extra models
    "models/test_fit.py",
    "models/test_icestream.py::test_converges_at_third_order_without_friction",
    "models/test_stokes.py::test_open_walls_give_the_exact_film_flow",
    # The extra mesh
    "products/meshes/test_issm.py::test_the_solution_is_read_unless_a_field_is_named",
    "products/meshes/test_ugrid.py::test_polygons_in_every_way_of_writing_their_table",
    "products/meshes/test_vtk.py::test_what_meshio_writes",
    # The extra remote
    "remote/test_its_live.py::test_values_are_those_of_the_cubes_and_nothing_else_is_read",
    "remote/test_urls.py::test_a_reply_need_not_state_its_length",
    # The extras plot and cluster
    "plot/test_plots.py::test_summary_uses_the_figure_given_and_computes_a_lazy_result_once",
    "regions/test_by_region.py::test_the_table_is_saved_with_its_names_as_text_and_drawn",
    "cli/test_check.py::test_a_scheduler_gives_the_local_answer",
]
# A deprecation can be anywhere, so this adds tests that reach far and compile little.
NEWEST = [
    *LOWEST,
    "products/meshes/test_ugrid.py",
    "products/meshes/test_vtk.py",
    "products/test_frames.py",
    "products/test_layers.py",
    "products/test_pairs.py",
]


class Environment:
    """A virtual environment, whose commands print to ``log`` or else to the terminal."""

    def __init__(self, suffix: str = "", log: IO[bytes] | None = None) -> None:
        self.folder, self.log = PROJECT / f".venv{VERSION}{suffix}", log
        self.variables = dict(os.environ)
        # Python compiles and keeps the few modules that are imported; pip would compile them all.
        self.variables.pop("PYTHONDONTWRITEBYTECODE", None)

    def run(self, *arguments: str) -> None:
        python = self.folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
        command = [str(python), "-m", *arguments]
        output = {"stdout": self.log, "stderr": self.log}
        subprocess.run(command, cwd=PROJECT, env=self.variables, check=True, **output)

    def pip(self, *arguments: str) -> None:
        self.run("pip", "install", "-q", "--disable-pip-version-check", "--no-compile", *arguments)

    def install(self, *requirements: str, alone: bool = False) -> bool:
        """Whether it had to, as pyproject.toml changed. ``alone`` removes all else first."""
        wanted = " ".join(requirements).encode() + (PROJECT / "pyproject.toml").read_bytes()
        done = self.folder / f"installed-{hashlib.sha256(wanted).hexdigest()[:12]}"
        if done.exists():
            return False
        say(f"Installing xrsst in {self.folder.name}; this takes a minute or two.")
        venv.create(self.folder, clear=alone, with_pip=True, symlinks=os.name != "nt")
        self.pip(*requirements)
        done.touch()
        return True


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def declared() -> dict:
    import tomllib  # Here, so that an older Python gets as far as the message about its version.

    return tomllib.loads((PROJECT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def lowest_versions(project: dict) -> list[str]:
    """Each lower bound of the package and of its users' extras, as an exact version."""
    extras = project["optional-dependencies"]
    groups = [group for name, group in extras.items() if name not in ("all", "test")]
    needed = [each for group in (project["dependencies"], *groups) for each in group]
    if unbounded := [each for each in needed if ">=" not in each]:
        sys.exit(f"Give {', '.join(unbounded)} a lower bound in pyproject.toml, with >=.")
    return [each.replace(">=", "==") for each in needed]


def skip(check: str, problem: str, log: IO[bytes] | None) -> None:
    """Say why a slice cannot run here, or fail if XRSST_REQUIRE names it."""
    if check in os.environ.get("XRSST_REQUIRE", "").replace(",", " ").split():
        sys.exit(problem)
    (log or sys.stderr.buffer).write(f"Skipped: {problem}\n".encode())


def find_python(version: str) -> str | None:
    """Find that Python on PATH or in pyenv, or else install it in the checkout with micromamba."""
    if on_path := shutil.which(f"python{version}"):
        # pyenv puts every version on PATH, but runs only one that is selected.
        selected = {**os.environ, "PYENV_VERSION": version}
        asked = [on_path, "-c", "import sys; print(sys.executable)"]
        answer = subprocess.run(asked, env=selected, capture_output=True, text=True)
        if answer.returncode == 0:
            return answer.stdout.strip()
    prefix = PROJECT / f".venv{version}-python"
    python = prefix / ("python.exe" if os.name == "nt" else "bin/python")
    if not python.exists() and shutil.which("micromamba"):
        say(f"Installing Python {version} in {prefix.name}.")
        create = ["micromamba", "create", "--quiet", "--yes", "--prefix", str(prefix)]
        channel = ["--override-channels", "--channel", "conda-forge"]
        subprocess.run([*create, *channel, f"python={version}"], check=True)
    return str(python) if python.exists() else None


def from_wheel(environment: Environment, wanted: Sequence[str], tests: Sequence[str]) -> None:
    """Run tests on the wheel that pip builds, with the checkout out of Python's sight."""
    environment.variables.pop("PYTHONPATH", None)
    environment.variables["PYTHONSAFEPATH"] = "1"
    # A slice is about the libraries, and its kernels compile a third faster if less optimised.
    environment.variables["NUMBA_OPT"] = "1"
    if not environment.install(*wanted, "pytest", "hypothesis", alone=True):
        # This rebuilds the wheel, and takes the releases that a new environment would get.
        environment.pip("--upgrade", "--upgrade-strategy=eager", *wanted)
    environment.run("pytest", "-q", "-p", "no:cacheprovider", *tests)


def bare(*arguments: str, log: IO[bytes] | None = None) -> None:
    from_wheel(Environment("-bare", log), ["."], arguments or [f"tests/{each}" for each in BARE])


def lowest(*arguments: str, log: IO[bytes] | None = None) -> None:
    project = declared()
    oldest = project["requires-python"].removeprefix(">=")
    if oldest != VERSION:
        problem = f"The lowest versions are tested on Python {oldest}, and this is {VERSION}."
        return skip("lowest", problem, log)
    tests = arguments or [f"tests/{each}" for each in LOWEST]
    # Old libraries call what their new dependencies deprecate. Python hides this one kind of
    # warning from users, and every other kind is still an error.
    hidden = ["-W", "ignore::DeprecationWarning"]
    from_wheel(Environment("-lowest", log), [".", *lowest_versions(project)], [*hidden, *tests])


def newest(*arguments: str, log: IO[bytes] | None = None) -> None:
    if VERSION == NEWEST_PYTHON:
        tests = arguments or [f"tests/{each}" for each in NEWEST]
        from_wheel(Environment("-newest", log), [".[all]"], tests)
    elif python := find_python(NEWEST_PYTHON):
        subprocess.run([python, __file__, "newest", *arguments], stdout=log, stderr=log, check=True)
    else:
        problem = f"The newest releases are tested on Python {NEWEST_PYTHON}, and it is missing."
        skip("newest", f"{problem} Put python{NEWEST_PYTHON} or micromamba on PATH.", log)


def suite(*arguments: str) -> None:
    environment = Environment()
    environment.install("--editable", ".[test]")
    if not arguments:
        environment.run("ruff", "check", ".")
        environment.run("ruff", "format", "--check", ".")
        environment.run("mypy")
        with tempfile.TemporaryDirectory() as site:
            environment.run("sphinx", "-q", "-W", "docs", site)
    # tests/conftest.py puts the files in order.
    workers = "--numprocesses=auto --maxprocesses=4 --dist=loadfile --no-loadscope-reorder"
    environment.run("pytest", *workers.split(), *arguments)


def test(*arguments: str) -> None:
    """The slices take the core that is idle while the suite is installed and type-checked."""
    if arguments:
        return suite(*arguments)

    def slices() -> None:
        timed("No extras", bare, log)
        timed("Lowest versions", lowest, log)
        timed("Newest versions", newest, log)

    with tempfile.TemporaryFile(buffering=0) as log, ThreadPoolExecutor(1) as pool:
        running = pool.submit(slices)
        try:
            suite()
        finally:
            pool.shutdown()
            log.seek(0)
            sys.stdout.buffer.write(log.read())
        running.result()


def timed(title: str, check: Callable[..., None], log: IO[bytes]) -> None:
    log.write(f"\n{title}:\n".encode())
    start = time.monotonic()
    check(log=log)
    log.write(f"With its installation, that took {time.monotonic() - start:.0f} s.\n".encode())


def example(*arguments: str) -> None:
    environment = Environment()
    environment.install("--editable", ".")
    environment.run("xrsst", "check", "data/poisson.nc", *arguments)


def main(task: str = "", *arguments: str) -> None:
    if sys.version_info[:2] < (3, 11):  # noqa: UP036
        sys.exit("xrsst needs Python 3.11 or later.")
    tasks = {each.__name__: each for each in (example, test, bare, lowest, newest)}
    if task not in tasks:
        sys.exit(__doc__)
    if task != "example":
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        tasks[task](*arguments)
    except subprocess.CalledProcessError as error:
        say(f"Failed: {' '.join(error.cmd[:3])}")
        sys.exit(error.returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
