"""Keeps built kernels, and the verdicts on devices, in files that any process may share.

A file starts with the checksum of its contents, and appears under its name only when it is whole.
So a damaged file is a miss, and processes that write at once do not disturb each other.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from ...compiler.waits import warn_of_no_cache

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def read(key: object) -> bytes | None:
    """Return what was written under a key with the same `repr`, or None."""
    try:
        stored = _path(key).read_bytes()
    except OSError:
        return None
    checksum, contents = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return contents if checksum == hashlib.sha256(contents).digest() else None


def write(key: object, contents: bytes) -> None:
    """Store `contents` under a key. If that is not possible, say so once."""
    path, partial = _path(key), None
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        descriptor, partial = tempfile.mkstemp(dir=path.parent)
        with open(descriptor, "wb") as file:
            file.write(hashlib.sha256(contents).digest() + contents)
        os.replace(partial, path)
    except OSError:
        warn_of_no_cache("the CUDA kernel", "TORCHSMC_CACHE_DIR")
        if partial is not None:
            with suppress(OSError):
                os.unlink(partial)


def _path(key: object) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("TORCHSMC_CACHE_DIR") or os.path.join(home, "torchsmc")
    return Path(folder, "cuda", hashlib.sha256(repr(key).encode()).hexdigest())
