"""Self-contained HTML pages. A template in ``templates/`` extends ``base.html``, and every value is escaped."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from nowcast.report.images import data_uri
from nowcast.report.style import NARROW, WIDE


@dataclass(frozen=True)
class Picture:
    """One figure drawn twice, so that its text is legible on a desktop and on a phone."""

    wide: str
    narrow: str


def picture(draw: Callable[[float], bytes], media_type: str = "image/svg+xml") -> Picture:
    """What the ``picture`` macro of ``parts.html`` shows. ``draw`` takes the figure's width in inches."""
    return Picture(data_uri(draw(WIDE), media_type), data_uri(draw(NARROW), media_type))


def write_page(path: Path, template: str, **values: Any) -> None:
    path.write_text(environment().get_template(template).render(values), encoding="utf-8")


def environment() -> Environment:
    return Environment(
        loader=PackageLoader("nowcast.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
