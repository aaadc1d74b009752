"""Which reader a file needs, told by its first bytes rather than its name."""

from __future__ import annotations

import bz2
import functools
import gzip
import io
import lzma
from collections.abc import Callable
from typing import Any

from ..base import limits
from ..base.errors import InputError
from ..base.files import PathLike, read_bytes
from .data_sets import read_parquet, read_rds, read_with_readstat
from .delimited import read_delimited
from .header import Table, Wanted
from .workbook import read_workbook

_COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_LARGEST_UNPACKED = 2**30
_OLD_STATA = tuple(bytes([release, order, 1, 0]) for release in range(104, 116) for order in (1, 2))
_READERS: tuple[tuple[str, tuple[bytes, ...], Callable[[bytes, Wanted], Table]], ...] = (
    ("an xlsx workbook", (b"PK\x03\x04",), read_workbook),
    ("Parquet", (b"PAR1\x15",), read_parquet),
    ("a SAS transport file", (b"HEADER RECORD*******LIB",), functools.partial(read_with_readstat, "read_xport")),
    ("sas7bdat", (bytes(12) + b"\xc2\xea\x81\x60",), functools.partial(read_with_readstat, "read_sas7bdat")),
    ("a Stata file", (b"<stata_dta>", *_OLD_STATA), functools.partial(read_with_readstat, "read_dta")),
    ("an SPSS file", (b"$FL2@", b"$FL3@"), functools.partial(read_with_readstat, "read_sav")),
    ("an rds file", (b"X\n\0\0\0", b"A\n2\n", b"A\n3\n"), read_rds),
)
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "It is an old or password-protected Excel file. Save it as plain xlsx or CSV.",
    b"RDX": "It is an R workspace. Save the one data frame with saveRDS.",
    b"**COMPRESSED**": "It was made by PROC CPORT. Export it with the XPORT engine, or as sas7bdat.",
    b"\x80\x04\x95": "It is a pickle, which could run code when opened. Save the table as CSV or Parquet.",
    b"\x80\x05\x95": "It is a pickle, which could run code when opened. Save the table as CSV or Parquet.",
}


def read_table(path: PathLike, wanted: Wanted) -> Table:
    """The wanted columns of any supported file."""
    data = read_bytes(path)
    kind = "a compressed file"
    try:
        for signature, unpack in _COMPRESSED.items():
            if data.startswith(signature):
                data = unpack(io.BytesIO(data)).read(_LARGEST_UNPACKED + 1)
                limits.check(len(data), _LARGEST_UNPACKED, "or more bytes once unpacked", "Unpack it first.")
        for signature, advice in _UNSUPPORTED.items():
            if data.startswith(signature) and b"\0" in data[:1000]:
                raise InputError(f"{path} cannot be read. {advice}")
        matches = ((kind, reader) for kind, signatures, reader in _READERS if data.startswith(signatures))
        kind, reader = next(matches, ("a text table", read_delimited))
        if wanted.sheet is not None and reader is not read_workbook:
            raise InputError(f"A sheet was named, but {path} is {kind}.")
        return reader(data, wanted)
    except InputError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"Cannot read {path} as {kind}; it may be damaged. {type(error).__name__}: {error}") from error
