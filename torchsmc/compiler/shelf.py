"""Remembers on disk which of Inductor's builds belongs to which structure.

Inductor's own cache is reached only after tracing and scheduling, which take most of the time of a
build, and it does not hold graphs with loops. An entry here lies in its cache folder, and names a
module there.
"""

import hashlib
import os
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any

import torch


def recall(folder: str, key: Any) -> Path | None:
    """The module that was built for `key`, if it is still there."""
    entry = _entry(folder, key)
    module = Path(folder, entry.read_text()) if entry.is_file() else None
    return module if module is not None and module.is_file() else None


def remember(folder: str, key: Any, module: str) -> None:
    """Note that `module` was built for `key`."""
    entry = _entry(folder, key)
    entry.parent.mkdir(exist_ok=True)
    draft = entry.with_suffix(f".{os.getpid()}")
    draft.write_text(os.path.relpath(module, folder))
    draft.replace(entry)


def _entry(folder: str, key: Any) -> Path:
    words = re.sub(r" at 0x[0-9a-f]+", "", repr(key))
    return Path(folder, "torchsmc", hashlib.sha256((_versions() + words).encode()).hexdigest())


@cache
def _versions() -> str:
    """All else that a build depends on, the source of this compiler among it."""
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "_core" / "linalg.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return f"{digest} {torch.__version__} {sys.version} {torch.backends.cpu.get_cpu_capability()}"
