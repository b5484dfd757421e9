"""Files at fsspec's URLs, which may be chained, as in zip://v.nc::s3://bucket/all.zip."""

import atexit
import hashlib
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from xrsst._errors import InputError

#: What file systems call the facts that change with a file's content.
_VERSIONS = {"etag", "mtime", "lastmodified", "last_modified", "updated", "created", "crc", "md5"}


def is_url(text: str) -> bool:
    return "://" in text


def file_name(url: str) -> str:
    innermost = next(link for link in url.split("::") if is_url(link))
    return Path(innermost.partition("://")[2].partition("?")[0]).name


def listed(url: str, markers: tuple[str, ...]) -> list[str]:
    """What a pattern matches or a folder holds. A folder with one of ``markers`` is one store."""
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(url)
        if "*" in url:
            files = system.glob(path)
        elif any(system.exists(f"{path}/{marker}") for marker in markers):
            return [url]
        else:
            files = system.ls(path, detail=False)
    except (OSError, ValueError, ImportError) as error:
        raise unreachable(url, error) from error
    if "::" not in url:
        return [system.unstrip_protocol(file) for file in files]
    link = next(link for link in url.split("::") if is_url(link))
    protocol = link.partition("://")[0]
    return [url.replace(link, f"{protocol}://{file.rpartition('://')[2]}", 1) for file in files]


def copied(url: str) -> str:
    """A copy here. It is made again if the file has changed, or if that cannot be told."""
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(url)
        facts = system.info(path)
        version = {key: value for key, value in facts.items() if key.lower() in _VERSIONS}
        key = repr((url, facts.get("size"), version or os.urandom(16)))
        copy = _folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}-{file_name(url)}"
        if not copy.exists():
            with (
                system.open(path, "rb") as source,
                tempfile.NamedTemporaryFile(dir=_folder(), delete=False) as draft,
            ):
                shutil.copyfileobj(source, draft, 2**24)
            os.replace(draft.name, copy)
    except (OSError, ValueError, LookupError, ImportError) as error:
        raise unreachable(url, error) from error
    return str(copy)


@cache
def _folder() -> Path:
    folder = tempfile.mkdtemp(prefix="xrsst-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def unreachable(url: str, error: Exception) -> InputError:
    return InputError(
        f"{url} cannot be read ({error}). Check the address, and that fsspec's package for "
        "this kind of URL is installed."
    )
