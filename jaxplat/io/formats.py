"""Which reader a file needs, told by its first bytes rather than its name."""

from __future__ import annotations

import functools
import importlib
import io
import sys
from collections.abc import Callable
from typing import Any

from ..base import limits
from ..base.errors import InputError
from ..base.files import PathLike, read_bytes
from .data_sets import read_parquet, read_with_readstat
from .delimited import read_delimited
from .header import Table, Wanted
from .r_data import read_r_data
from .workbook import read_workbook

_LARGEST_UNPACKED = 2**30
_OLD_STATA = tuple(bytes([release, order, 1, 0]) for release in range(104, 116) for order in (1, 2))
_R_DATA = (b"X\n\0\0\0", b"A\n2\n", b"A\n3\n", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_READERS: tuple[tuple[str, tuple[bytes, ...], Callable[[bytes, Wanted], Table]], ...] = (
    ("an xlsx workbook", (b"PK\x03\x04",), read_workbook),
    ("Parquet", (b"PAR1\x15",), read_parquet),
    ("a SAS transport file", (b"HEADER RECORD*******LIB",), functools.partial(read_with_readstat, "read_xport")),
    ("sas7bdat", (bytes(12) + b"\xc2\xea\x81\x60",), functools.partial(read_with_readstat, "read_sas7bdat")),
    ("a Stata file", (b"<stata_dta>", *_OLD_STATA), functools.partial(read_with_readstat, "read_dta")),
    ("an SPSS file", (b"$FL2@", b"$FL3@"), functools.partial(read_with_readstat, "read_sav")),
    ("R data", _R_DATA, read_r_data),
)
# Python can be built without any of these, so each is imported only for a file that needs it.
_PACKERS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ\0": "lzma",
    b"\x28\xb5\x2f\xfd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "It is an old or password-protected Excel file. Save it as plain xlsx or CSV.",
    b"**COMPRESSED**": "It was made by PROC CPORT. Export it with the XPORT engine, or as sas7bdat.",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "It is a pickle, which could run code. Save the table as CSV or Parquet.",
}


def read_table(path: PathLike, wanted: Wanted) -> Table:
    """The wanted columns of any supported file."""
    data = read_bytes(path)
    kind = "a compressed file"
    try:
        most = max(len(data), _LARGEST_UNPACKED)
        if packer := next((name for signature, name in _PACKERS.items() if data.startswith(signature)), None):
            data = _library(packer, path).open(io.BytesIO(data), "rb").read(most + 1)
        limits.check(len(data), most, "or more bytes once unpacked", "Unpack it first.")
        for signature, advice in _UNSUPPORTED.items():
            if data.startswith(signature) and b"\0" in data[:1000]:  # type: ignore[arg-type]
                raise InputError(f"{path} cannot be read. {advice}")
        matches = ((kind, reader) for kind, signatures, reader in _READERS if data.startswith(signatures))
        kind, reader = next(matches, ("a text table", read_delimited))
        if wanted.sheet is not None and reader not in (read_workbook, read_r_data):
            raise InputError(f"A sheet was named, but {path} is {kind}.")
        return reader(data, wanted)
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(
            f"{path} is {kind} with something that cannot be read ({error}). Save just the table."
        ) from error
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"Cannot read {path} as {kind}; it may be damaged. {type(error).__name__}: {error}") from error


def _library(name: str, path: PathLike) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{path} is packed, and this Python lacks the module {name} for that. Unpack it first."
        ) from None
