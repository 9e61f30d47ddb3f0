"""Configurations of a training or a study: a user's YAML file, or a preset from conf/ by its name."""

from pathlib import Path
from typing import Any

from nowcast.core.errors import NowcastError
from nowcast.io.config import read_config
from nowcast.io.files.text import StrPath

# The wheel carries conf/ inside the package; in a checkout it lies beside it.
_PACKAGE = Path(__file__).parents[1]
PRESETS = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def read_preset(conf: StrPath, *, as_text: bool = False) -> dict[str, Any]:
    presets = {file.stem: file for file in sorted(PRESETS.glob("*.yaml"))}
    name = str(conf).removeprefix("conf/").removesuffix(".yaml")
    file = Path(conf).expanduser()
    if not file.is_file() and name not in presets:
        raise NowcastError(f"{conf} is neither a file nor a preset. Give a YAML file, or one of {', '.join(presets)}.")
    return read_config(file if file.is_file() else presets[name], as_text=as_text)
