"""Reports without their image files, which take most of a report's time."""

from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist.report.run_page import run_page
from lmpc_dist.report.sweep_page import sweep_page
from lmpc_dist.storage.sweep_directory import SweepDirectory


def drawn(path, lay_out=False):
    """The page of a run or a sweep, after each of its pictures has drawn something."""
    is_sweep = (path / "sweep.json").exists()
    page = sweep_page(SweepDirectory.open(path)) if is_sweep else run_page(lmpc.open_run(path))
    assert pictures(page)
    for picture in pictures(page).values():
        picture.draw(ax := Figure().add_subplot())
        assert ax.has_data(), picture.name
        if lay_out:
            ax.figure.draw_without_rendering()
    return page


def pictures(page):
    return {picture.name: picture for section in page.sections for picture in section.pictures}


def section(page, title):
    [found] = (it for it in page.sections if it.title == title)
    return found
