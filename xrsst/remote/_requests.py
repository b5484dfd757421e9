"""Single requests for files at URLs, and what is done when they fail."""

import random
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from xrsst._errors import InputError
from xrsst.remote import _urls

#: A request is made up to so many times. The pauses between them double from the first.
ATTEMPTS = 8
FIRST_PAUSE = 0.1
#: In seconds: how long a server may be silent. Thrice that without success ends the attempts.
TIMEOUT = 20.0
#: A large file is read in pieces of so many bytes.
PIECE = 2**22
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
