"""Laying a report out: one self-contained page, and each figure as PNG and PDF."""

import base64
import io
import os
from pathlib import Path

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from lmpc_dist.api.results import Run
from lmpc_dist.report import fonts
from lmpc_dist.report.content import Picture
from lmpc_dist.report.run_page import run_page
from lmpc_dist.report.sweep_page import sweep_page
from lmpc_dist.storage import files, sweep_directory


def write_report(
    directory: Run | str | os.PathLike[str], out: str | os.PathLike[str] | None = None
) -> Path:
    """Write report.html and figures/ for a run or a sweep, into its own directory or `out`."""
    path = directory.path if isinstance(directory, Run) else Path(directory)
    if (path / sweep_directory.MANIFEST).exists():
        page = sweep_page(sweep_directory.SweepDirectory.open(path))
    else:
        page = run_page(Run(path))
    target = path if out is None else Path(out)
    with files.writing(target):
        (target / "figures").mkdir(parents=True, exist_ok=True)
    pictures = (picture for section in page.sections for picture in section.pictures)
    with rc_context({"font.family": fonts.families_for(str(page.settings))}):
        images = {picture.name: _render(picture, target / "figures") for picture in pictures}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lmpc_dist.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template("report.html").render(page=page, images=images)
    files.write(target / "report.html", html.encode(errors="replace"))
    return target / "report.html"


def _render(picture: Picture, folder: Path) -> str:
    """Returns the PNG in base 64."""
    figure = Figure(figsize=(5.6, 3.8), dpi=170, layout="constrained")
    picture.draw(figure.add_subplot())
    # Lay out once for both formats; otherwise each is drawn twice.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    for suffix in ("pdf", "png"):
        figure.savefig(buffer := io.BytesIO(), format=suffix, dpi="figure")
        files.write(folder / f"{picture.name}.{suffix}", buffer.getvalue())
    return base64.b64encode(buffer.getvalue()).decode()
