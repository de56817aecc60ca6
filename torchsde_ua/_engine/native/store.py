"""Keeps machine code in the user's cache folder. If the cache fails, the only cost is compiling again."""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

_MOST_FILES = 1000  # each file has some tens of kilobytes; past this count the older ones are deleted


def folder() -> Path:
    """Return the cache folder: `TORCHSDE_UA_CACHE` if it is set, and otherwise the platform's usual place."""
    if chosen := os.environ.get("TORCHSDE_UA_CACHE"):
        return Path(chosen)
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}.get(sys.platform) or "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "torchsde_ua"


def fetch(recipe: str, make: Callable[[], bytes]) -> bytes:
    """Return the code that is stored under `recipe`, or make and store it.

    A file starts with a checksum of its name and its content, so a damaged one is ignored.
    """
    name = hashlib.sha256(recipe.encode()).hexdigest()

    def sealed(content: bytes) -> bytes:
        return hashlib.sha256(name.encode() + content).digest() + content

    with contextlib.suppress(OSError, RuntimeError):  # `expanduser` raises RuntimeError if there is no home folder
        found = (folder() / f"{name}.loop").read_bytes()
        if found == sealed(content := found[hashlib.sha256().digest_size :]):
            return content
    content = make()
    with contextlib.suppress(OSError, RuntimeError):
        _write(folder() / f"{name}.loop", sealed(content))
    return content


def _write(path: Path, content: bytes) -> None:
    """Write the file atomically, and delete the oldest files if there are too many."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(".draft", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    if len(files := list(path.parent.glob("*.loop"))) > _MOST_FILES:
        for old in sorted(files, key=os.path.getmtime)[: _MOST_FILES // 2]:
            old.unlink(missing_ok=True)
