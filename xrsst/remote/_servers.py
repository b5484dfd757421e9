"""Requests to HTTP servers and to S3, through obstore."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

from xrsst._errors import InputError, require
from xrsst.remote import _requests, _urls
from xrsst.remote._requests import PIECE, Interruption, NoRanges, Origin, Refusal, Reply, Span

_Value = TypeVar("_Value")


class Server(Origin):
    """HTTP, or S3. A bucket is asked anonymously, and with the user's keys only if it refuses."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        if _urls.is_on_the_web(url):
            parts = urlsplit(url)
            self.path = unquote(parts.path).strip("/")
            root = parts._replace(path="", fragment="").geturl()
            self.clients = [_client("HTTPStore", root, _requests.TIMEOUT)]
        else:
            bucket, _, self.path = url.removeprefix("s3://").partition("/")
            self.clients = [
                _client("S3Store", bucket, _requests.TIMEOUT, **way) for way in _ways_to(bucket)
            ]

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
            for piece in result.stream(PIECE):
                start += len(piece)
                yield bytes(piece)
        if start != end:
            raise Interruption("the reply was cut short")

    def _of_unstated_length(self, key: str) -> Iterator[bytes]:
        """Read a reply that is made as it is sent, which obstore does not accept."""
        import fsspec

        aiohttp = require("aiohttp", "remote")
        address, mark, query = self.url.partition("?")
        url = f"{address}/{quote(key)}{mark}{query}" if key else self.url
        silence = aiohttp.ClientTimeout(connect=_requests.TIMEOUT, sock_read=_requests.TIMEOUT)
        try:
            yield fsspec.filesystem("http", client_kwargs={"timeout": silence}).cat_file(url)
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
        ways[0] |= {"endpoint": web_address(bucket), "virtual_hosted_style_request": True}
    keys = {
        name: os.environ.get(f"AWS_{name.upper()}")
        for name in ("access_key_id", "secret_access_key")
    }
    return [*ways, place | keys | {"skip_signature": False}] if all(keys.values()) else ways


def web_address(bucket: str) -> str:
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
