"""The parts of a URL. It may be a chain of fsspec's, as in zip://v.nc::s3://bucket/all.zip."""

import os
import posixpath
import re
from urllib.parse import quote, unquote


def is_url(text: str) -> bool:
    return "://" in text


def is_on_the_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def links(url: str) -> list[str]:
    """Return the links of a chain. The colons within an IPv6 address divide nothing."""
    return re.split(r"::(?![\da-fA-F:]*\])", url)


def innermost(url: str) -> str:
    """Return the link that names the file, without any query."""
    return next(link for link in links(url) if is_url(link)).partition("?")[0]


def file_name(url: str) -> str:
    link = innermost(url)
    path = link.partition("://")[2].rstrip("/")
    return posixpath.basename(unquote(path) if is_on_the_web(link) else path)


def beside(file: str, name: str) -> str:
    """Return the path or the URL that a name stands for, if this file refers to it."""
    if is_url(name):
        return name
    if not is_url(file):
        return os.path.join(os.path.dirname(file), name)
    link = innermost(file)
    protocol, _, path = link.partition("://")
    name = quote(name) if is_on_the_web(link) else name
    path = posixpath.normpath(posixpath.join(posixpath.dirname(path), name))
    return file.replace(link, f"{protocol}://{path}", 1)


def shown(url: str) -> str:
    """Return a URL without its password or its signature, for messages."""
    return re.sub(r"(?<=://)[^/@]*@|\?.*", "", url) if is_url(url) else url
