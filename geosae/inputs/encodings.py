"""Text from bytes, whether or not a file says how it is encoded."""

import codecs
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from geosae.errors import InputError, warn

# UTF-8 that was read as a Western code page has Ã with a sign for each accented letter.
MOJIBAKE = re.compile("Ã[\x80-\xbf]")
# Other alphabets give runs of accented letters.
GARBLED = re.compile(f"[^\x00-\x7f]{{4,}}|{MOJIBAKE.pattern}")


def decode(path: Path, content: bytes, encoding: str | None) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        candidates = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        candidates = ["utf-16"]
    elif encoding is not None:
        # The command has one encoding for all its files, and some may plainly be in UTF-8.
        marked = content.startswith(codecs.BOM_UTF8) or _is_plainly_utf8(content)
        candidates = ["utf-8"] * marked + [encoding]
    elif content[:200].count(0) > len(content[:200]) // 4:
        little = content[1:200:2].count(0) > content[0:200:2].count(0)
        candidates = ["utf-16-le" if little else "utf-16-be"]
    else:
        candidates = ["utf-8", "cp1252"]
    for candidate in candidates:
        try:
            text = content.decode(candidate).lstrip("\ufeff").rstrip("\x1a")
        except (UnicodeError, LookupError):
            continue
        if encoding is None and candidate == "cp1252" and (odd := GARBLED.search(text)):
            warn(
                f"{path} was read as Windows-1252, which gives text such as {odd[0][:20]!r}. If "
                'that is garbled, name the encoding, such as encoding="cp1251".'
            )
        return text
    raise InputError(f"{path} is not text in {' or '.join(candidates)}. Name it with encoding=.")


def _is_plainly_utf8(content: bytes) -> bool:
    """Ten bytes of letters in another code page are not all sound as UTF-8."""
    try:
        return len(content) - len(content.decode()) >= 10
    except UnicodeError:
        return False


def recoded(texts: Collection[str], encoding: str | None) -> dict[str, str]:
    """Corrections for text that was taken to be Western for want of a stated encoding.

    Bytes that are sound as UTF-8 are so by no accident, so that comes first.

    >>> recoded(["DoÃ±a Ana"], None), recoded(["Doña Ana"], "utf-8")
    ({'DoÃ±a Ana': 'Doña Ana'}, {})
    """
    for true in filter(None, ["utf-8", encoding]):
        for assumed in "latin-1", "cp1252":
            with suppress(UnicodeError, LookupError):
                if "plain".encode(true).endswith(b"plain"):  # a dBase file is never in UTF-16
                    return {text: text.encode(assumed).decode(true) for text in texts}
    return {}
