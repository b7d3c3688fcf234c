"""Writes a record as a zip of JSON and .npy files, and reads one that may be damaged."""

import io
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from cbma._input.arrays import Array
from cbma._io.codec import ARRAY_KINDS, Decoder, Encoder, UnsaveableError
from cbma._io.schema import FORMAT_VERSION, Record, require_schema
from cbma._version import __version__

_INDEX = "record.json"


class NewerFormatError(ValueError):
    pass


def _decode(index: Any, decoder: Decoder) -> Record:
    arguments = {name: decoder.decode(value) for name, value in index["arguments"].items()}
    cache = decoder.decode(index["cache"]) if index["cbma_version"] == __version__ else None
    return Record(index["kind"], arguments, cache, index["format_version"])


def as_bytes(record: Record) -> bytes:
    """The record is read back first, so that nothing is saved that could not be opened."""
    encoder = Encoder()
    index = {
        "format": "cbma",
        "format_version": FORMAT_VERSION,
        "cbma_version": __version__,
        "kind": record.kind,
        "arguments": {name: encoder.encode(v, name) for name, v in record.arguments.items()},
        "cache": encoder.encode(record.cache, "The cache"),
    }
    text, arrays = json.dumps(index, allow_nan=False), encoder.arrays
    try:
        size = len(text) + sum(array.nbytes for array in arrays)
        require_schema(_decode(json.loads(text), Decoder(arrays, encoder.options, size)))
    except (ValueError, TypeError) as error:
        raise UnsaveableError(
            f"This cannot be saved, since it would not open again: {error}. Convert the value to "
            "numbers, text or dates, in a list, a dict or an array."
        ) from None
    # A ZipInfo has a fixed date, so that equal records give equal bytes.
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(_INDEX), text)
        for place, array in enumerate(arrays):
            large = array.nbytes > 2**30
            with archive.open(zipfile.ZipInfo(f"{place}.npy"), "w", force_zip64=large) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return buffer.getvalue()


def write(record: Record, path: Any) -> None:
    """The old file stays whole until the new one is on the disk."""
    if hasattr(path, "write"):
        if isinstance(path, io.TextIOBase):
            raise TypeError('The file is open for text. Open it in binary mode, with "wb".')
        content = as_bytes(record)
        # An unbuffered file may take only a part, and raises once it can take no more.
        while isinstance(written := path.write(content), int) and written < len(content):
            if not written:
                raise OSError(f"The file took none of the last {len(content):,} bytes.")
            content = content[written:]
        return
    content, target = as_bytes(record), Path(os.path.realpath(path))
    draft = target.with_name(f".cbma-{secrets.token_hex(8)}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    try:
        with draft.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _read_array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    cells = math.prod(shape)
    if dtype.kind not in ARRAY_KINDS or cells * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"an array claims {shape} cells of {dtype}, which the file does not hold")
    if max(shape, default=0) > 2**31 or not dtype.itemsize:
        raise ValueError(f"an array claims the shape {shape}")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read(file: IO[bytes], options: Mapping[str, type], older: type[Decoder]) -> Record:
    """The record is yet to be checked. ``older`` reads the values of an earlier format. Damage may
    raise any kind of error."""
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        # Nothing is compressed, so nothing that is read can be larger than the file.
        if _INDEX not in archive.namelist():
            raise ValueError(f"it has no {_INDEX}")
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("it is compressed")
        if sum(max(m.file_size, m.compress_size) for m in members) > size:
            raise ValueError("its parts claim more bytes than it has")
        index = json.loads(archive.read(_INDEX))
        if index["format"] != "cbma":
            raise ValueError("it is of another format")
        if index["format_version"] > FORMAT_VERSION:
            raise NewerFormatError(
                f"This was saved by cbma {index['cbma_version']} in format "
                f"{index['format_version']}, but cbma {__version__} reads formats up to "
                f"{FORMAT_VERSION}. Upgrade cbma."
            )
        arrays = [_read_array(archive.read(f"{place}.npy")) for place in range(len(members) - 1)]
    decoder = Decoder if index["format_version"] == FORMAT_VERSION else older
    return _decode(index, decoder(arrays, options, size))
