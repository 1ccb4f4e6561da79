"""A hash of all that can be read of what a function or model computes."""

import hashlib

import numpy as np

from calver.compute.reach import is_plain_array, walk


def fingerprint(value: object) -> str:
    """Changes with the value's settings, its code, and the code and globals which that uses.

    Installed libraries count by name and version. Files that the code reads do not count, so the
    cache also replays some of what it has stored.
    """
    digest = hashlib.sha256()
    for part, line in walk(value):
        pieces: list[bytes | memoryview] = [line.encode(errors="replace")]
        if is_plain_array(part):
            pieces.append(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        for piece in pieces:
            digest.update(len(piece).to_bytes(8, "little"))
            digest.update(piece)
    return digest.hexdigest()[:32]
