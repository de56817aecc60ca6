"""Keeps machine code in the user's cache folder. Whatever goes wrong with that costs only the time to compile again."""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

_MOST_FILES = 1000  # of some tens of kilobytes each; past this the oldest go


def folder() -> Path:
    if chosen := os.environ.get("TORCHSDE_UA_CACHE"):
        return Path(chosen)
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}.get(sys.platform) or "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "torchsde_ua"


def fetch(recipe: str, make: Callable[[], bytes]) -> bytes:
    """A file starts with a checksum of its name and its content, and appears whole or not at all."""
    name = hashlib.sha256(recipe.encode()).hexdigest()

    def sealed(content: bytes) -> bytes:
        return hashlib.sha256(name.encode() + content).digest() + content

    with contextlib.suppress(OSError, RuntimeError):  # the second, if there is no home folder
        found = (folder() / f"{name}.loop").read_bytes()
        if found == sealed(content := found[hashlib.sha256().digest_size :]):
            return content
    content = make()
    with contextlib.suppress(OSError, RuntimeError):
        _write(folder() / f"{name}.loop", sealed(content))
    return content


def _write(path: Path, content: bytes) -> None:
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
