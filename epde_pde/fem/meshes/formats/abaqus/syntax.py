"""The keywords of an input file, with their options and their lines of data."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.content import Refusal
from epde_pde.fem.meshes.formats.records import parsed
from epde_pde.fem.meshes.formats.text import decoded

RULES = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
# The keywords that bear on the mesh, and their options. The first must be given, but for
# *NODE and the sections.
_OPTIONS = {
    "NODE": "INPUT NSET SYSTEM",
    "ELEMENT": "TYPE ELSET FILE INPUT OFFSET SOLIDELEMENTNUMBERING",
    "NSET": "NSET ELSET GENERATE INPUT INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INPUT INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE COMBINE CROP INPUT",
    "PART": "NAME",
    "INSTANCE": "NAME PART",
    "SECTION": "ELSET MATERIAL",
    "INCLUDE": "INPUT",
} | dict.fromkeys(("ENDPART", "ENDINSTANCE", "PARAMETER", *RULES), "")
_FULLY_LISTED = ("NODE", "ELEMENT", "NSET", "ELSET")  # so any other option is a slip
_AFTER_THE_MESH = ("ENDASSEMBLY", "MATERIAL", "AMPLITUDE", "STEP")
# A heading goes on in the next line if it ends with a comma.
_HEADING = re.compile(r"\n[^\S\n]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z]))*.*)")
_COMMENT = re.compile(r"\n[^\S\n]*\*\*.*")
_WORD = re.compile(r'(?:"[^"]*"|[^,])+')
_ASSIGNMENT = re.compile(r"(\w+)[ \t]*([-+*/]*)=([^;#\n]*)")
_LITERAL = re.compile(r"""[-+]?[\d.]+(?:[eE][-+]?\d+)?|'[^']*'|"[^"]*\"""")


class Keyword(NamedTuple):
    """Its ``name`` and those of its ``options`` are whole, in upper case and without blanks."""

    name: str
    options: dict[str, str]
    body: str


class BadLine(Exception):
    """Its arguments are a line of the file, and what is wrong with it."""


def keywords(path: Path, doubts: list[str]) -> list[Keyword]:
    """Return the keywords that bear on the mesh, with included files and parameters filled in."""
    found: list[tuple[str, str, list[str]]] = [("", "", [])]
    _gather(path, found, doubts)
    values = _parameters("\n".join("".join(b) for name, _, b in found if name == "PARAMETER"))
    result = []
    for name, heading, pieces in found:
        if name in _OPTIONS and name != "PARAMETER":
            if name == "SECTION":  # its thickness may be a formula, and is not needed
                result.append(Keyword(name, _options(name, heading), ""))
                continue
            options = _options(name, _filled(heading, values))
            body = _text(_beside(path, options["INPUT"])) if "INPUT" in options else "".join(pieces)
            result.append(Keyword(name, options, _filled(body, values)))
    return result


def spelt_out(word: str, known: Collection[str]) -> str:
    """Return the ``known`` word that this one abbreviates, or else itself, in upper case."""
    word = "".join(word.upper().split())
    fitting = [word] if word in known or not word else [k for k in known if k.startswith(word)]
    if len(fitting) > 1:
        raise Refusal(f"has {word}, which may be short for {' or '.join(fitting)}. Spell it out.")
    return fitting[0] if fitting else word


def rows_of(body: str) -> list[list[str]]:
    """Return the words of each line that has any."""
    return list(filter(None, map(_words, body.split("\n"))))


def fields_of(line: str, least: int) -> list[float]:
    """Return at least so many numbers. Those that the line leaves out are zero."""
    words = line.rstrip(", \t").upper().replace("D", "E").split(",")
    try:
        return [float(word.strip() or 0) for word in words] + [0.0] * (least - len(words))
    except ValueError:
        raise BadLine(line, "must hold only numbers, with commas between them") from None


def numbers_of(body: str, dtype: type = float) -> tuple[Array, Array]:
    """Return all numbers in ``body``, and how many of them each line holds."""
    text = body.replace(",", " ").replace("D", "E").replace("d", "e")  # Fortran's exponents
    try:
        numbers = parsed(text, dtype)
    except (ValueError, DeprecationWarning):
        if "\n" not in body:
            kind = "numbers" if dtype is float else "whole numbers"
            raise BadLine(body, f"must hold only {kind}, with commas between them") from None
        for line in body.split("\n"):
            numbers_of(line, dtype)
        raise
    letters = np.frombuffer(f" {text}\n".encode(), np.uint8)
    starts = np.flatnonzero((letters[1:] > ord(" ")) & (letters[:-1] <= ord(" ")))
    ends = np.searchsorted(starts, np.flatnonzero(letters == ord("\n")) - 1)
    return numbers, np.diff(ends, prepend=0)


def _gather(path: Path, found: list[tuple[str, str, list[str]]], doubts: list[str]) -> None:
    """Append each keyword, its heading and its data. An included file may go on with data."""
    start, *rest = _HEADING.split(_text(path))
    found[-1][2].append(start)
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        name = spelt_out(heading.partition(",")[0], [*_OPTIONS])
        if name != "INCLUDE":
            is_section = re.fullmatch(r"\w+SEC(T|TI|TIO|TION)?", name)
            found.append(("SECTION" if is_section else name, heading, []))
        elif (other := _beside(path, _options(name, heading)["INPUT"])).is_file():
            _gather(other, found, doubts)
        elif "ELEMENT" in (seen := {each[0] for each in found}) and seen & {*_AFTER_THE_MESH}:
            doubts.append(f"includes {other}, which is missing. Any sets or cells in it are lost.")
        else:
            raise FileNotFoundError(
                f"There is no {other}, which {path} includes. Put it there, or delete that "
                "*INCLUDE if it holds no part of the mesh."
            )
        found[-1][2].append(body)


def _options(keyword: str, heading: str) -> dict[str, str]:
    known = _OPTIONS[keyword].split()
    pairs = (word.partition("=") for word in _words(heading)[1:])
    options = {spelt_out(key, known): value.strip() for key, _, value in pairs}
    if keyword in _FULLY_LISTED and (unknown := [key for key in options if key not in known]):
        raise BadLine(f"*{heading}", f"has the option {unknown[0]}, which is none of {known}")
    if known and keyword not in ("NODE", "SECTION") and not options.get(known[0]):
        raise BadLine(f"*{heading}", f"needs the option {known[0]}=")
    return options


def _parameters(body: str) -> dict[str, str | None]:
    """Return the last value of each parameter, or None if that is a formula."""
    values: dict[str, str | None] = {}
    for name, operator, value in _ASSIGNMENT.findall(re.sub("#.*", "", body)):
        value = "" if operator else value.strip()
        values[name] = value.strip("'\"") if _LITERAL.fullmatch(value) else values.get(value)
    return values


def _filled(text: str, values: dict[str, str | None]) -> str:
    def value_of(found: re.Match[str]) -> str:
        if (value := values.get(found[1])) is None:
            raise Refusal(
                f"uses the parameter {found[0]}, which is a formula or is not defined. Give it a "
                "plain number under *PARAMETER."
            )
        return value

    return re.sub(r"<(\w+)>", value_of, text)


def _words(line: str) -> list[str]:
    words = _WORD.findall(line) if '"' in line else line.split(",")
    return [word.replace('"', "") for word in map(str.strip, words) if word]


def _beside(path: Path, name: str) -> Path:
    return path.parent / name.replace("\\", "/")


def _text(path: Path) -> str:
    return _COMMENT.sub("", "\n" + decoded(path.read_bytes()))
