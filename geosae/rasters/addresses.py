"""Where a raster is: a path, a URL, a member of an archive, or a variable in a file."""

import os
import re
from urllib.parse import unquote

# ``Path`` turns the two slashes of a URL into one.
LOGIN = re.compile(r"(\w\w:/{1,2})(?:[^\s/:]+:(?!\d+/)[^\s?]*|[^\s/?]+)@")
QUERY = re.compile(r"""(?<=[^\s\\])\?(?:(?<=Bearer|=Basic) |[^\s"}])+(?<![,.:;)'])""")
SETTING = re.compile(r"(?i)\b((?:password|passwd|pwd|api_?key|token)=)(?:'[^']*'|[^\s,;]+)")
IN_FILE = re.compile(r"(?!vrt:)[A-Za-z]\w+:(?!/)|(?i:netcdf|hdf5|gpkg|zarr):")
# The file in NETCDF:"f.nc":rain or /vsizip/f.zip/rain.tif
CONTAINER = re.compile(r'(?<=:")[^"]+|(?<=:)[^:"!]+|(?<=^/vsi(?:zip|tar)/).+?\.(?:zip|tar|tgz)')


def printable(text: str) -> str:
    """An address, or text that quotes some, without their queries, logins and passwords.

    >>> printable("https://ann:secret@example.org/canopy.tif?sig=secret is slow")
    'https://...@example.org/canopy.tif?... is slow'
    """
    return SETTING.sub(r"\1...", QUERY.sub("?...", LOGIN.sub(r"\1...@", text)))


def absolute(address: str) -> str:
    """As a worker needs it, which has a working folder of its own."""
    address = os.path.expanduser(address)
    if os.path.exists(address):
        return os.path.abspath(address)
    for match in CONTAINER.finditer(address):
        if os.path.isfile(match[0]):
            return address[: match.start()] + os.path.abspath(match[0]) + address[match.end() :]
    return address


def short_name(address: str) -> str:
    """The name of the file or variable, for the columns.

    >>> short_name("https://example.org/canopy.tif?sig=a/b.c"), short_name('NETCDF:"f.nc":rain')
    ('canopy', 'rain')
    """
    if os.path.exists(address):
        return os.path.splitext(os.path.basename(address))[0]
    if address.startswith("/vsicurl?") and (url := re.search(r"[?&]url=([^&]+)", address)):
        address = unquote(url[1])
    if address.lstrip().startswith("<") or re.fullmatch(r"/vsimem/[-\da-f/]{36,}\.?\w*", address):
        return "raster"
    address = printable(address).replace("?...", "")
    last = unquote(re.split(r'[/\\!:"]', address.rstrip('/"'))[-1])
    if IN_FILE.match(address) and "=" in last:  # a database's connection
        return "raster"
    return os.path.splitext(last.removesuffix(".gz"))[0] or "raster"
