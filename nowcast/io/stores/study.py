"""``progress.json``, from which a study is resumed."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nowcast.core.errors import NowcastError, check_version
from nowcast.io.files.output import write_whole

FORMAT_VERSION = 1
PROGRESS = "progress.json"


class Progress:
    """The steps that were begun in ``folder``. A finished one has the digest of its inputs, and its seconds.

    A step replaces its output all at once. So while it is being redone its record still holds, for as long as the
    output has the time noted as ``replacing``. A study that was begun by mistake and stopped then loses nothing.
    """

    def __init__(self, folder: Path, *, fresh: bool = False) -> None:
        self._file = folder / PROGRESS
        self.steps: dict[str, dict[str, Any]] = {}
        if fresh or not self._file.exists():
            return
        try:
            stored = json.loads(self._file.read_bytes())
            check_version(self._file, stored["format_version"], FORMAT_VERSION)
            self.steps = {name: dict(step) for name, step in stored["steps"].items()}
        except NowcastError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise NowcastError(f"{self._file} is damaged. Start over with --overwrite in place of --resume.") from None

    def holds(self, name: str, out: Path, digest: str) -> bool:
        """Whether ``out`` is there, and was made from inputs with this digest."""
        step, changed = self.steps.get(name, {}), _changed(out)
        return changed is not None and step.get("digest") == digest and step.get("replacing", changed) == changed

    def seconds(self, name: str) -> float | None:
        return self.steps.get(name, {}).get("seconds")

    def begin(self, name: str, out: Path) -> None:
        self._write({name: {"replacing": _changed(out)} | self.steps.get(name, {})})

    def forget(self, names: Iterable[str]) -> None:
        """Their outputs are the study's own, but stale."""
        self._write({name: {} for name in names})

    def finish(self, name: str, digest: str, seconds: float) -> None:
        self._write({name: {"digest": digest, "seconds": round(seconds, 1)}})

    def _write(self, changes: dict[str, dict[str, Any]]) -> None:
        self.steps |= changes
        write_whole(self._file, json.dumps({"format_version": FORMAT_VERSION, "steps": self.steps}, indent=1).encode())


def _changed(out: Path) -> int | None:
    return out.stat().st_mtime_ns if out.exists() else None
