"""Reading what lies at URLs: each byte once, through a cache, and never a failed read as data.

The names below are for the package's own readers. None of them is public.
"""

from xrsst.remote._cache import Cache
from xrsst.remote._chunks import Chunks
from xrsst.remote._copies import Copy, copied, here, open_netcdf
from xrsst.remote._downloads import Chunk, Download, expect, follow
from xrsst.remote._origins import listed, web_address_with_ranges
from xrsst.remote._stores import Opened, as_path, open_zarr, remember_blocks, version_of
from xrsst.remote._urls import beside, file_name, is_url, shown

__all__ = [
    "Cache",
    "Chunk",
    "Chunks",
    "Copy",
    "Download",
    "Opened",
    "as_path",
    "beside",
    "copied",
    "expect",
    "file_name",
    "follow",
    "here",
    "is_url",
    "listed",
    "open_netcdf",
    "open_zarr",
    "remember_blocks",
    "shown",
    "version_of",
    "web_address_with_ranges",
]
