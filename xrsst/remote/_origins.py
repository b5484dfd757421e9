"""Single requests, retried. obstore makes those of HTTP and S3, and fsspec any others."""

import os
import random
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, unquote, urlsplit

from xrsst._errors import InputError, require
from xrsst.remote import _urls

#: A request is made up to so many times. The pauses between them double from the first.
ATTEMPTS = 8
FIRST_PAUSE = 0.1
#: In seconds: how long a server may be silent. Thrice that without success ends the attempts.
TIMEOUT = 20.0
#: What fsspec's file systems call the facts that change with a file's content.
_VERSIONS = {"etag", "mtime", "lastmodified", "last_modified", "updated", "created", "crc", "md5"}
_PIECE = 2**22
_Value = TypeVar("_Value")
#: A range of bytes by its start and its end, or the last so many bytes.
Span = tuple[int, int] | int


class Refusal(InputError):
    """The server will not answer this request, however often it is made."""


class Interruption(Exception):
    """A request failed in a way that the next one may not. The message says how."""


class NoRanges(Exception):
    """The server sends files only whole."""


class Reply(NamedTuple):
    #: Text that changes with the file's content, if the server gives any.
    version: str | None
    #: Of the whole file, in bytes.
    size: int
    pieces: Iterable[bytes] = ()


class Origin:
    """A file at a URL, or a folder whose files have keys. Absence is ``FileNotFoundError``."""

    def __init__(self, url: str) -> None:
        self.url = url

    def get(self, key: str = "", span: Span | None = None) -> Reply:
        raise NotImplementedError

    def head(self, key: str = "") -> Reply:
        raise NotImplementedError

    def retried(self, key: str, request: Callable[[], _Value]) -> _Value:
        """Repeat a request after interruptions, and in the end name the last of them."""
        deadline = time.monotonic() + 3 * TIMEOUT
        attempt = 0
        while True:
            attempt += 1
            try:
                return request()
            except Interruption as error:
                if attempt == ATTEMPTS or (attempt > 2 and time.monotonic() > deadline):
                    raise InputError(
                        f"{self.name(key)} cannot be read: {error}, at the last of {attempt} "
                        "attempts. Check the address and the network, and try again. What has "
                        "been fetched is kept."
                    ) from None
            time.sleep(FIRST_PAUSE * 2 ** (attempt - 1) * random.uniform(0.5, 1))

    def probe(self, key: str = "") -> Reply:
        """Return a file's version and size. Both are unknown where only GET is allowed."""
        try:
            return self.retried(key, lambda: self.head(key))
        except Refusal:
            return Reply(None, 0)

    def has_ranges(self, key: str = "") -> bool:
        try:
            self.retried(key, lambda: list(self.get(key, (0, 1)).pieces))
        except NoRanges:
            return False
        return True

    def name(self, key: str = "") -> str:
        return f"{_urls.shown(self.url)}/{key}".rstrip("/")


def origin_of(url: str) -> Origin:
    return _Server(url) if _is_on_a_server(url) else _FileSystem(url)


def _is_on_a_server(url: str) -> bool:
    return len(_urls.links(url)) == 1 and (_urls.is_on_the_web(url) or url.startswith("s3://"))


class _Server(Origin):
    """HTTP, or S3. A bucket is asked anonymously, and with the user's keys only if it refuses."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        if _urls.is_on_the_web(url):
            parts = urlsplit(url)
            self.path = unquote(parts.path).strip("/")
            root = parts._replace(path="", fragment="").geturl()
            self.clients = [_client("HTTPStore", root, TIMEOUT)]
        else:
            bucket, _, self.path = url.removeprefix("s3://").partition("/")
            self.clients = [_client("S3Store", bucket, TIMEOUT, **way) for way in _ways_to(bucket)]

    def get(self, key: str = "", span: Span | None = None) -> Reply:
        options = {"range": {"suffix": span} if isinstance(span, int) else span} if span else {}
        try:
            result = self._asked(key, lambda client, path: client.get(path, options=options))
        except _NoLength:
            if span:
                raise NoRanges from None
            return Reply(None, 0, self._of_unstated_length(key))
        return _described(result.meta)._replace(pieces=self._pieces(key, result))

    def head(self, key: str = "") -> Reply:
        try:
            return _described(self._asked(key, lambda client, path: client.head(path)))
        except _NoLength:
            return Reply(None, 0)

    def names(self, prefix: str, *, deep: bool) -> list[str]:
        """Return the paths within a bucket's folder."""

        def listing(client: Any, _: str) -> list[str]:
            if deep:
                return [file["path"] for file in client.list(prefix).collect()]
            page = client.list_with_delimiter(prefix)
            return [*page["common_prefixes"], *(file["path"] for file in page["objects"])]

        return self.retried("", lambda: self._asked("", listing))

    def _asked(self, key: str, request: Callable[[Any, str], _Value]) -> _Value:
        *others, last = self.clients
        for client in others:
            try:
                with self._explained(key):
                    return request(client, f"{self.path}/{key}".strip("/"))
            except Refusal:
                self.clients = [last]
        with self._explained(key):
            return request(last, f"{self.path}/{key}".strip("/"))

    def _pieces(self, key: str, result: Any) -> Iterator[bytes]:
        start, end = result.range
        with self._explained(key):
            for piece in result.stream(_PIECE):
                start += len(piece)
                yield bytes(piece)
        if start != end:
            raise Interruption("the reply was cut short")

    def _of_unstated_length(self, key: str) -> Iterator[bytes]:
        """Read a reply that is made as it is sent, which obstore does not accept."""
        aiohttp = require("aiohttp", "remote")
        address, mark, query = self.url.partition("?")
        url = f"{address}/{quote(key)}{mark}{query}" if key else self.url
        files = _FileSystem(url, client_kwargs={"timeout": aiohttp.ClientTimeout(None, TIMEOUT)})
        try:
            yield files.system.cat_file(url)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise Interruption(f"the reply broke off ({type(error).__name__})") from None

    @contextmanager
    def _explained(self, key: str) -> Iterator[None]:
        """Tell apart obstore's errors, which it mostly does only in their text."""
        errors = require("obstore.exceptions", "remote")
        try:
            yield
        except errors.NotSupportedError:
            raise NoRanges from None
        except errors.BaseError as error:
            text = str(error)
            if "MissingContentLength" in text:
                raise _NoLength from None
            if status := re.search(r"status code: (([45]\d\d)[\w ]*)", text):
                if re.fullmatch(r"5(?!01)\d\d|408|429", status[2]):
                    raise Interruption(f"the server answered {status[1]}") from None
                raise Refusal(self._refusal(key, status[1])) from None
            raise Interruption(_cause(text)) from None
        except ValueError as error:
            raise InputError(f"{self.name(key)} is not a valid address. Check it.") from error

    def _refusal(self, key: str, status: str) -> str:
        mend = "Check the address, and that you may read it."
        if not _urls.is_on_the_web(self.url):
            mend += " For a private bucket, set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and "
            mend += "AWS_REGION."
        return f"{self.name(key)} cannot be read: the server refused it with {status}. {mend}"


class _NoLength(Exception):
    """A reply does not state its length."""


def _cause(text: str) -> str:
    causes = {
        "Timeout|TimedOut": "the server timed out",
        "kind: Connect": "no connection could be made",
        "Body|RangeNotSupported|IncompleteMessage": "the reply was cut short",
        "BareRedirect": "the bucket is in another region, which AWS_REGION must name",
    }
    known = (cause for pattern, cause in causes.items() if re.search(pattern, text))
    return next(known, "the request failed")


def _described(meta: dict[str, Any]) -> Reply:
    changed = meta["last_modified"].timestamp()
    if not meta["e_tag"] and 0 < (rest := changed + 1 - time.time()) <= 1:
        # Dates count in whole seconds, so another change within this one would not show.
        time.sleep(rest)
    mark = meta["e_tag"] or changed
    return Reply(f"{mark} {meta['size']}" if mark else None, meta["size"])


def _endpoint() -> str | None:
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT", "FSSPEC_S3_ENDPOINT_URL")
    return next(filter(None, map(os.environ.get, names)), None)


def _ways_to(bucket: str) -> list[dict[str, Any]]:
    """Return the ways to ask a bucket. Each is complete, so that no client looks for keys."""
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
    place = {"region": region} | ({"endpoint": _endpoint()} if _endpoint() else {})
    ways: list[dict[str, Any]] = [place | {"skip_signature": True}]
    if not _endpoint() and "." not in bucket:  # This address serves whatever the region is.
        ways[0] |= {"endpoint": _web_address(bucket), "virtual_hosted_style_request": True}
    keys = {
        name: os.environ.get(f"AWS_{name.upper()}")
        for name in ("access_key_id", "secret_access_key")
    }
    return [*ways, place | keys | {"skip_signature": False}] if all(keys.values()) else ways


def _web_address(bucket: str) -> str:
    endpoint = _endpoint()
    return f"{endpoint.rstrip('/')}/{bucket}" if endpoint else f"https://{bucket}.s3.amazonaws.com"


@cache
def _client(kind: str, root: str, timeout: float, **options: Any) -> Any:
    silence = f"{round(1000 * timeout)}ms"
    limits = {"connect_timeout": silence, "read_timeout": silence, "timeout": "1day"}
    try:
        return getattr(require("obstore.store", "remote"), kind)(
            root,
            client_options={"allow_http": True, **limits},
            retry_config={"max_retries": 0},
            **options,
        )
    except (ValueError, require("obstore.exceptions", "remote").BaseError) as error:
        raise InputError(f"{_urls.shown(root)} is not a valid address. Check it.") from error


class _FileSystem(Origin):
    """Any other URL that fsspec knows. An archive on a server is fetched first, and whole."""

    def __init__(self, url: str, **options: Any) -> None:
        import fsspec

        from xrsst.remote._copies import copied

        super().__init__(url)
        *inner, outermost = _urls.links(url)
        if any(map(_urls.is_url, inner)) and _is_on_a_server(outermost):
            url = "::".join([*inner, copied(outermost)])
        with self.explained(""):
            self.system, self.path = fsspec.core.url_to_fs(url, **options)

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
                yield from iter(lambda: file.read(_PIECE), b"")

    def _path(self, key: str) -> str:
        return "/".join(filter(None, (self.path, key)))

    @contextmanager
    def explained(self, key: str) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise
        except (ConnectionError, TimeoutError) as error:
            raise Interruption(f"the request failed ({type(error).__name__})") from None
        except Exception as error:  # Each file system has errors of its own.
            raise InputError(
                f"{self.name(key)} cannot be read ({error}). Check the address, and that fsspec's "
                "package for this kind of URL is installed."
            ) from error


def listed(url: str) -> list[str]:
    """Return the URLs that a pattern matches, or those of all that a folder holds."""
    from fsspec.utils import glob_translate

    origin = origin_of(url)
    if isinstance(origin, _Server) and not _urls.is_on_the_web(url):
        folder = origin.path.partition("*")[0].rpartition("/")[0] if "*" in url else origin.path
        is_deep = "/" in origin.path.removeprefix(f"{folder}/") and "*" in url
        paths = origin.names(folder, deep=is_deep or "**" in url)
        if "*" in url:
            paths = list(filter(re.compile(glob_translate(origin.path)).match, paths))
        return [f"{url.removesuffix(origin.path).rstrip('/')}/{path}" for path in paths]

    if isinstance(origin, _Server):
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
        url = f"{_web_address(bucket)}/{quote(path)}"
    origin = origin_of(url)
    try:
        return url if origin.probe().size >= least and origin.has_ranges() else None
    except (FileNotFoundError, Refusal):
        return None
