"""Text as editors save it: in any of their encodings, and with any line ends."""

from __future__ import annotations

import codecs
import re

# The mark that a file starts with, or else the zero bytes in its first two letters.
_WIDE_ENCODINGS = {
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"[^\0]\0[^\0]\0",
    "utf-16-be": rb"\0[^\0]\0[^\0]",
}


def decoded(data: bytes) -> str:
    """Return the text, with its lines ended by "\\n". What is not Unicode is taken as Windows-1252.

    In any other encoding names are misspelt, but those that differ stay different.
    """
    wide = (name for name, start in _WIDE_ENCODINGS.items() if re.match(start, data))
    if encoding := next(wide, None):
        text = data.decode(encoding, "replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        # Line by line, since an editor may have added a name in another encoding.
        text = data.decode() if data.isascii() else "".join(map(_line, data.splitlines(True)))
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return text.removesuffix("\x1a")  # DOS's end of file


def _line(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "backslashreplace")
