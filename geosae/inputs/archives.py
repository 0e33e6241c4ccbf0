"""Opening the files inside a zip."""

import zipfile
from typing import IO

from geosae.errors import InputError

ENCRYPTED = 0x1  # A bit of a member's flags.


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """A file in a zip, to read. One that only another program can unpack is refused in words."""
    try:
        return archive.open(name)
    except RuntimeError as error:  # NotImplementedError is one.
        member = archive.getinfo(name)
        method = zipfile.compressor_names.get(  # type: ignore[attr-defined]
            member.compress_type, member.compress_type
        )
        cause = (
            "is protected by a password"
            if member.flag_bits & ENCRYPTED
            else f"is compressed by a method that Python cannot read ({method})"
        )
        raise InputError(
            f"{name} in {archive.filename or 'the zip'} {cause}. Unpack the zip, as with "
            "Windows' Extract All or 7-Zip, and use what comes out."
        ) from error
