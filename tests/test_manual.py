"""Runs the README's and the manual's `sh` and `python` blocks, page by page and in order.

A `shell` block installs something, takes minutes or needs other machines, so only its `lmpc`
commands are checked, against the command line's own options.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import lmpc_dist as lmpc
from lmpc_dist.cli.main import app
from tests.support import ROOT

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page].read_text(), flags=re.M | re.S)


@pytest.mark.starts_ray
@pytest.mark.parametrize(
    "page", [p for p in PAGES if {"sh", "python", "toml"} & dict(blocks(p)).keys()]
)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "lmpc_dist").mkdir()  # as beside a checkout; workers must not import it
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "XDG_STATE_HOME": str(tmp_path)}}
    commands, program = ["set -e"], []
    for language, text in blocks(page):
        if name := re.match(r"(?:#|/\*) (\S+\.(?:toml|py|c))\b", text):  # a file, by its name
            (tmp_path / name[1]).write_text(text)
        if language == "toml":
            lmpc.load_problem(tmp_path / name[1])
        {"sh": commands, "python": program}.get(language, []).append(text)
    try:
        for line in (
            ["bash", "-c", "\n".join(commands)],
            [sys.executable, "-c", "\n".join(program)],
        ):
            result = subprocess.run(line, capture_output=True, text=True, **options)
            assert result.returncode == 0, result.stderr
    finally:
        if "cluster up" in "".join(commands):
            subprocess.run(["lmpc", "cluster", "down"], check=True, **options)


def test_commands_that_are_not_run_use_real_options():
    texts = [text for page in PAGES for language, text in blocks(page) if language == "shell"]
    texts += [path.read_text() for path in (ROOT / "Makefile", *ROOT.glob("cluster/*"))]
    lines = re.findall(
        r"\blmpc ((?:run|sweep|validate|report|compare|learn|check|export) [^\n\\#>]*)",
        "\n".join(texts),
    )
    assert len(lines) >= 4
    for name, *arguments in map(shlex.split, lines):
        get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / (path or page)
        assert target.exists()
        assert not heading or heading in anchors(target), f"{path}#{heading}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), flags=re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readmes_plant_is_the_one_of_the_demo(tmp_path):
    (tmp_path / "cart-pole.toml").write_text(dict(blocks("README.md"))["toml"])
    labels = ["state_names", "state_units", "input_names", "input_units"]
    bundled = lmpc.load_problem("cart-pole", {f"system.{key}": None for key in labels})
    assert lmpc.load_problem(tmp_path / "cart-pole.toml") == bundled
