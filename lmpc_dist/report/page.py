"""What a report holds, and its layout: one self-contained page, and each figure as PNG and PDF."""

import base64
import io
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from lmpc_dist.claim.claim import Claim
from lmpc_dist.report.drawing import fonts_for
from lmpc_dist.storage import files


@dataclass(frozen=True)
class Picture:
    name: str  # of its files
    caption: str
    draw: Callable[[Axes], None]
    height: float = 3.8  # in inches

    def write(self, folder: Path) -> str:
        """Write both files, and return the PNG in base 64."""
        figure = Figure(figsize=(5.6, self.height), dpi=170, layout="constrained")
        self.draw(figure.add_subplot())
        # Lay out once for both formats; otherwise each is drawn twice.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        for suffix in ("pdf", "png"):
            figure.savefig(buffer := io.BytesIO(), format=suffix, dpi="figure")
            files.write(folder / f"{self.name}.{suffix}", buffer.getvalue())
        return base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    table: Sequence[Sequence[str]] = ()  # the first row is the header
    note: str = ""  # under the table, on how to read it
    alarms: Container[int] = ()  # rows of the table, counted from the one under the header
    is_prose: bool = False  # then the table is of labels and paragraphs, and has no header
    is_folded: bool = False


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    verdict: dict[str, str]  # the summary's lines, by label
    warnings: list[str]
    sections: list[Section]  # with a claim, the first is part of the summary
    settings: dict[str, object]
    claim: Claim | None = None
    stamp: str = ""

    def write(self, folder: Path) -> Path:
        with files.writing(folder):
            (folder / "figures").mkdir(parents=True, exist_ok=True)
        pictures = (picture for section in self.sections for picture in section.pictures)
        with rc_context({"font.family": fonts_for(str(self.settings))}):
            images = {picture.name: picture.write(folder / "figures") for picture in pictures}
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("lmpc_dist.report"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        html = environment.get_template("report.html").render(page=self, images=images)
        return files.write(folder / "report.html", html.encode(errors="replace"))
