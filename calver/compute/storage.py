"""The one file format: a zip of a JSON header and plain arrays (see docs/formats.md)."""

import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from calver.compute.memory import fits_in_memory

FORMAT_VERSIONS = {"chunk": 1, "posterior": 1, "simulations": 2, "neural fit": 2}
MAX_HEADER_BYTES = 50_000_000
PathLike = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]


class DamagedFileError(ValueError):
    """A file that is cut short, corrupt or not calver's."""


@contextmanager
def atomic_write(path: PathLike, durable: bool = True) -> Iterator[IO[bytes]]:
    """Readers see the old file or the whole new one, whatever stops the writer.

    `durable` waits for the disk, so that this holds after a power cut too.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    if durable:
        with suppress(OSError):  # Windows and some network disks cannot sync a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def write(path: PathLike, kind: str, header: Mapping[str, object], arrays: Arrays) -> None:
    """Write a file of this `kind`, in its present version. `header` holds JSON or NumPy values."""
    version = FORMAT_VERSIONS[kind]
    about = {"format": "calver", "version": version, "kind": kind, "arrays": list(arrays)}
    text = json.dumps(_as_json({**about, **header}))
    with (
        atomic_write(path, durable=kind != "chunk") as file,  # a damaged chunk is made again
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("header.json", text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: PathLike, kind: str) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays of a file, which must be of this `kind` and fit in memory."""
    with open(path, "rb") as file:
        with reported_as_damage(path):
            archive = zipfile.ZipFile(file)
            with archive.open("header.json") as member:
                header = json.loads(member.read(MAX_HEADER_BYTES))
            version = int(header["version"])
            found = header["kind"]
            names = header["arrays"]
            n_bytes = sum(_declared_bytes(archive, name) for name in names)

        if found != kind:
            raise ValueError(f"{path} holds a {found} file, not a {kind} file")
        if version > FORMAT_VERSIONS[kind]:
            raise ValueError(f"{path} has format version {version}; upgrade calver to open it")
        fits_in_memory(f"loading {path}", n_bytes, "load it on a larger machine")
        with reported_as_damage(path):
            return header, {name: _read_array(archive, name) for name in names}


@contextmanager
def reported_as_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        AttributeError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise DamagedFileError(f"{path} is damaged or is not a calver file: {error}") from error


def _declared_bytes(archive: zipfile.ZipFile, name: str) -> int:
    with archive.open(f"{name}.npy") as member:
        first_version = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
    return math.prod(shape) * dtype.itemsize


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = npy.read_array(member, allow_pickle=False)
        member.read(1)  # reaching the end makes zipfile verify the checksum
    return array


def _as_json(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(k): _as_json(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(v) for v in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
