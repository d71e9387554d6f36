"""Turn a stream of text in any encoding into UTF-8 blocks of whole lines."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from admix import _limits
from admix.errors import InputError

BLOCK_BYTES = 2**21
# Each block costs a little per column, so blocks of long lines grow to hold this many.
_LINES_WANTED = 128
_LARGE_BLOCK_BYTES = 16 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256"]
_NOT_A_TABLE = re.compile(rb"\s*(<!doctype|<html|<\?xml|<table|%PDF)", re.I)
_STRAY_BYTES = {
    0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)
}


def count_byte(data: bytes, byte: bytes) -> int:
    # Several times faster than bytes.count, if the masks are small enough to stay in the cache.
    array, step = np.frombuffer(data, np.uint8), 2**18
    masks = (array[start : start + step] == ord(byte) for start in range(0, len(array), step))
    return int(sum(map(np.count_nonzero, masks)))


def line_blocks(
    file: IO[bytes], name: str, encoding: str | None, notices: list[str]
) -> Iterator[bytes]:
    """Yield UTF-8 blocks in which every line ends in LF or CRLF."""
    start = file.read(4096)
    file.seek(0)
    encoding = _evident_encoding(start, encoding)
    pieces: Iterator[bytes] = iter(lambda: file.read(BLOCK_BYTES), b"")
    if encoding:
        pieces = _recoded(pieces, name, encoding)
    elif 20 * len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) > len(start):
        raise _unknown_format(name)
    guessed = None
    for index, block in enumerate(_whole_lines(pieces, name)):
        if index == 0:
            block = block.removeprefix(codecs.BOM_UTF8)
            if _NOT_A_TABLE.match(block):
                raise _unknown_format(name)
        if not encoding and not _is_utf8(block):
            if guessed is None:
                guessed = _guess_code_page(block)
                notices.append(
                    f"{name} is not valid UTF-8; the other bytes were read as {guessed}. "
                    "If names or labels look wrong, pass --encoding."
                )
            if guessed == "cp1252":  # Also mends UTF-8 with a few Windows bytes in it.
                block = block.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()
            else:
                block = b"".join(_recoded(iter([block]), name, guessed))
        yield block


def _unknown_format(name: str) -> InputError:
    return InputError(f"{name} is not a table that admix reads. Save it as CSV, xlsx or Parquet.")


def _evident_encoding(start: bytes, declared: str | None) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if declared:
        return "utf-8" if start.startswith(codecs.BOM_UTF8) else declared
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _recoded(pieces: Iterator[bytes], name: str, encoding: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(pieces, encoding):
            yield text.encode()
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {encoding} text. Name its encoding with --encoding, such as "
            "cp1252, cp1251, shift_jis or gbk, or save it as UTF-8."
        ) from error


def _is_utf8(block: bytes) -> bool:
    try:
        return block.isascii() or bool(block.decode())
    except UnicodeDecodeError:
        return False


def _guess_code_page(block: bytes) -> str:
    words = list(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\x7b\x7d-\xff]*", block)))[:2000]
    text = b" ".join(words)
    # Western text has an accent here and there; other scripts have long runs of high bytes.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", text)))
    if 2 * in_runs < len(re.findall(rb"[\x80-\xff]", text)):
        return "cp1252"
    if 4 * text.decode(errors="replace").count("\ufffd") < len(text.decode(errors="ignore")):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join([text] * (1 + 200 // len(text))), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _whole_lines(pieces: Iterator[bytes], name: str) -> Iterator[bytes]:
    held: list[bytes | memoryview] = []
    size = unfinished = lines = 0
    for piece in pieces:
        # A final CR may be half of a CRLF.
        cut = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
        unfinished += len(piece) if not cut else _first_line_length(piece)
        if unfinished > _limits.MAX_LINE_BYTES:
            raise InputError(
                f"{name} has a line longer than the limit of {_limits.MAX_LINE_BYTES:,} bytes. "
                "Put each row on a line of its own, or save the table as .npy or Parquet."
            )
        size += len(piece)
        if cut:
            unfinished = len(piece) - cut
            lines += _lines_up_to(piece, _LINES_WANTED)
        if not cut or (lines < _LINES_WANTED and size < _LARGE_BLOCK_BYTES):
            held.append(piece)
            continue
        yield _without_lone_returns(b"".join([*held, memoryview(piece)[:cut]]))
        held, size, lines = [piece[cut:]], 0, 0
    if rest := b"".join(held).rstrip(b"\0\x1a"):
        yield _without_lone_returns(rest if rest.endswith(b"\n") else rest + b"\n")


def _first_line_length(piece: bytes) -> int:
    return piece.find(b"\n") + 1 or piece.find(b"\r") + 1


def _lines_up_to(piece: bytes, enough: int) -> int:
    if piece.count(b"\n", 0, 2**15) >= enough:
        return enough
    return count_byte(piece, b"\n") or count_byte(piece, b"\r")


def _without_lone_returns(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    data = np.frombuffer(block, np.uint8)
    if block.endswith(b"\n") and not np.any((data[:-1] == ord("\r")) & (data[1:] != ord("\n"))):
        return block
    # CR CR LF is one line end, written through two layers that each added a CR.
    return block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
