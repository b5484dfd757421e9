"""Who reads a URL: obstore for HTTP and S3, and fsspec for any other kind and for index pages."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from urllib.parse import quote

from xrsst._errors import InputError, require
from xrsst.remote import _urls
from xrsst.remote._requests import PIECE, Interruption, Origin, Refusal, Reply, Span
from xrsst.remote._servers import Server, web_address

#: What fsspec's file systems call the facts that change with a file's content.
_VERSIONS = {"etag", "mtime", "lastmodified", "last_modified", "updated", "created", "crc", "md5"}


def origin_of(url: str) -> Origin:
    # The cache takes the place of fsspec's own, whose reader takes a server's error for absence.
    url = re.sub(r"^(simple|file|block)cache::(?=(https?|s3)://)", "", url)
    return Server(url) if _is_on_a_server(url) and not _is_for_fsspec(url) else _FileSystem(url)


def _is_for_fsspec(url: str) -> bool:
    """Tell whether fsspec's own package serves: without obstore, or for a profile of AWS's."""
    if _urls.is_on_the_web(url):
        return bool(find_spec("aiohttp")) and not find_spec("obstore")
    return bool(find_spec("s3fs")) and ("AWS_PROFILE" in os.environ or not find_spec("obstore"))


def _is_on_a_server(url: str) -> bool:
    return len(_urls.links(url)) == 1 and (_urls.is_on_the_web(url) or url.startswith("s3://"))


class _FileSystem(Origin):
    """Any other URL that fsspec knows. An archive on a server is fetched first, and whole."""

    def __init__(self, url: str) -> None:
        import fsspec

        from xrsst.remote._copies import copied

        super().__init__(url)
        *inner, outermost = _urls.links(url)
        if any(map(_urls.is_url, inner)) and _is_on_a_server(outermost):
            url = "::".join([*inner, copied(outermost)])
        with self.explained(""):
            self.system, self.path = fsspec.core.url_to_fs(url)

    def get(self, key: str = "", span: Span | None = None) -> Reply:
        reply = self.head(key)
        if isinstance(span, int):
            span = max(reply.size - span, 0), reply.size
        return reply._replace(pieces=self._pieces(key, span))

    def head(self, key: str = "") -> Reply:
        with self.explained(key):
            facts = self.system.info(self._path(key))
        marks = [str(value) for name, value in facts.items() if name.lower() in _VERSIONS]
        size = facts.get("size") or 0
        return Reply(f"{' '.join(marks)} {size}" if marks else None, size)

    def _pieces(self, key: str, span: tuple[int, int] | None) -> Iterator[bytes]:
        with self.explained(key):
            if key or span:
                yield self.system.cat_file(self._path(key), *span or ())
                return
            with self.system.open(self.path, "rb") as file:
                yield from iter(lambda: file.read(PIECE), b"")

    def _path(self, key: str) -> str:
        return "/".join(filter(None, (self.path, key)))

    @contextmanager
    def explained(self, key: str) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise
        except Exception as error:  # Each file system has errors of its own.
            is_passing = isinstance(error, ConnectionError | TimeoutError)
            if is_passing or str(getattr(error, "status", "")).startswith("5"):
                raise Interruption(f"the request failed ({type(error).__name__})") from None
            raise InputError(
                f"{self.name(key)} cannot be read ({error}). Check the address, and that fsspec's "
                "package for this kind of URL is installed."
            ) from error


def listed(url: str) -> list[str]:
    """Return the URLs that a pattern matches, or those of all that a folder holds."""
    from fsspec.utils import glob_translate

    origin = origin_of(url)
    url = origin.url
    if isinstance(origin, Server) and not _urls.is_on_the_web(url):
        folder = origin.path.partition("*")[0].rpartition("/")[0] if "*" in url else origin.path
        is_deep = "/" in origin.path.removeprefix(f"{folder}/") and "*" in url
        paths = origin.names(folder, deep=is_deep or "**" in url)
        if "*" in url:
            paths = list(filter(re.compile(glob_translate(origin.path)).match, paths))
        return [f"{url.removesuffix(origin.path).rstrip('/')}/{path}" for path in paths]

    if isinstance(origin, Server):
        require("aiohttp", "remote")  # fsspec reads the links of a server's index pages with it.
    files = origin if isinstance(origin, _FileSystem) else _FileSystem(url)

    def listing() -> list[str]:
        with files.explained(""):
            system = files.system
            return list(system.glob(files.path) if "*" in url else system.ls(files.path, False))

    paths = [path.rstrip("/") for path in files.retried("", listing)]
    if len(_urls.links(url)) == 1:
        return [files.system.unstrip_protocol(path) for path in paths]
    link = next(filter(_urls.is_url, _urls.links(url)))
    protocol = link.partition("://")[0]
    return [url.replace(link, f"{protocol}://{path.rpartition('://')[2]}", 1) for path in paths]


def web_address_with_ranges(url: str, least: int) -> str | None:
    """Return an HTTP address at which parts of a file of at least this size can be read."""
    if not _is_on_a_server(url):
        return None
    if not _urls.is_on_the_web(url):
        bucket, _, path = url.removeprefix("s3://").partition("/")
        url = f"{web_address(bucket)}/{quote(path)}"
    origin = origin_of(url)
    try:
        return url if origin.probe().size >= least and origin.has_ranges() else None
    except (FileNotFoundError, Refusal):
        return None
