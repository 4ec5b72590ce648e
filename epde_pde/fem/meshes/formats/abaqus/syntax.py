"""The keywords of an input file, with their options and their lines of data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

# A heading goes on in the next line if it ends with a comma.
_KEYWORD = re.compile(r"(?m)^\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z]))*.*)([^*]*)")
_INCLUDE = re.compile(r'(?im)^\*INCLUDE\s*,\s*INPUT\s*=\s*"?([^"\n]*)"?')
_WORD = re.compile(r'(?:"[^"]*"|[^,])+')


def keywords(path: Path) -> Iterator[tuple[str, dict[str, str], str]]:
    """Yield each keyword and the names of its options in upper case, and its data."""
    for heading, body in _KEYWORD.findall(_text(path)):
        keyword, *pairs = (word.partition("=") for word in _words(heading) or [""])
        options = {key.strip().upper(): value.strip() for key, _, value in pairs}
        if "INPUT" in options:
            body = _text(path.parent / options["INPUT"])
        yield " ".join(keyword[0].upper().split()), options, body


def rows_of(body: str) -> list[list[str]]:
    """Return the words of each line that has any."""
    return list(filter(None, map(_words, body.splitlines())))


def _words(line: str) -> list[str]:
    words = _WORD.findall(line) if '"' in line else line.split(",")
    return [word.replace('"', "") for word in map(str.strip, words) if word]


def _text(path: Path) -> str:
    text = re.sub(r"(?m)^\*\*.*\n?", "", path.read_text("utf-8-sig", errors="replace"))
    return _INCLUDE.sub(lambda found: _text(path.parent / found[1].strip()), text)
