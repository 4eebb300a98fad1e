"""Runs the README's and the manual's `sh` and `python` blocks, page by page and in order.

A `shell` block installs something, takes minutes or needs other machines, so only its `lmpc`
commands are checked, against the command line's own options.
"""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

import lmpc_dist as lmpc
from lmpc_dist.cli.main import app
from tests.support import ROOT, exhaustive

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
# Each command starts Python anew, so the other pages are left to the exhaustive tests.
EVERY_TIME = {"README.md", "model-to-c.md", "python.md", "problem-file.md", "risk.md"}
# What each page's examples must print, for its text about them to be true.
PRINTED = {
    "README.md": [
        r"-0\.2 <= angle <= 0\.2 +11\.4% +9\.9% +21\.3%",
        r"Claim +Certified:",
        r"test vectors passed +(\d+) of \1\n",
        r"roll-outs that broke a constraint +0\n",
    ],
    "clusters.md": [
        r"(worker +1 +alive.*\n.*){2}",
        r"Finished: 16 finished",
        r"1000 +3 +1\.0 +1 +2 +2 +6\.0\d",
        r"The cluster is down",
    ],
    "commands.md": [r"Claim +Certified:"],
    "export.md": [r"test vectors passed +(\d+) of \1\n", r"\n1\.93 kW, with the status 0"],
    "margins.md": [r"\n0 +1600 +0\.0098 +0\.0[012]", r"<= 5 +0\.03\d +0\.0[3-9]"],
    "identify.md": [r"\[15\.0\] \[9\d\.\d\]"],
    "model-to-c.md": [
        r"heater \(kW\) +1\.2\d+ +2\n",
        r"chamber \(°C\) +11\d\.\d+ +0\.1\d* +9\d\.\d%",
        r"Claim +Estimated, and NOT certified",
        r"through the C .* 0 of 400 roll-outs broke a limit, on the simulator",
    ],
    "min-max.md": [r" 2\.00 .* True\n1 +4\.37 .* True"],
    "problem-file.md": [],
    "python.md": [
        r"-9\.899\d* .* True",
        r"\n2 0 \[-4\. +1\.87\] .*\n3 3 \[-2\.13 +1\.23\] .*\n4 0 ",
        r"\[1\.93\d*\]\n\[2\.43\d*\]\n\[2\.93\d*\]",
        r"\n0\.0 0\.00184",
    ],
    "report.md": [r"Limits +0 of 40 roll-outs", r"Response .* settling time 9\.\d+ h"],
    "risk.md": [r"^True \(\)\nClaim: Certified:", r"0 of 1,000 roll-outs .* at most 0\.368%"],
    "set-points.md": [
        r"3\.0 +1\.5 +1\.50 +1\.(4[89]|5[012]) +0\.0\n8\.0 +-3\.0 +-1\.9[78] +-1\.9[5-8] +0\.0\n",
        r"\n\[-\d\.\d*\] 0\nreference: .* 'cart position'",
    ],
    "sensors.md": [r"speed <= 100 ", r"\n\[-0\.1\] 0\n"],
    "tasks.md": [r"the input \(1\.125\) holds"],
    "transfer-functions.md": [
        r"\n10\.0 +83\.0 +80\.0 .*\n15\.0 +83\.0 +80\.[01] .*\n20\.0 +83\.0 +80\.[1-9] ",
        r" 83\.0 +8(2\.9|3\.[01]) .*\n\['y1'\]\n",
    ],
    "true-plant.md": [
        r"Estimated, and NOT certified",
        r"learned +- +\d\d? +0 +0 ",
        r"Saturated LQR broke a limit in 100 of 100",
        r"Long-horizon tube MPC broke no limit, and costs the same",
        r"\n\d\d steps left W, .* 1\d% .*(\n\d steps left W, .* 1\d% .*){2}",
        r"'validation_violations': 0",
    ],
    "tube-learning.md": [r" 9 +Laguerre .* 0\.009 +True"],
}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page].read_text(), flags=re.M | re.S)


@pytest.mark.starts_ray
@pytest.mark.parametrize(
    "page",
    [
        page if page in EVERY_TIME else exhaustive(page)
        for page in PAGES
        if {"sh", "python", "toml"} & dict(blocks(page)).keys()
    ],
)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "lmpc_dist").mkdir()  # as beside a checkout; workers must not import it
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "XDG_STATE_HOME": str(tmp_path)}}
    commands, program, printed = ["set -e"], [], ""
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
            printed += result.stdout
    finally:
        if "cluster up" in "".join(commands):
            subprocess.run(["lmpc", "cluster", "down"], check=True, **options)
    assert [claim for claim in PRINTED[page] if not re.search(claim, printed)] == []


def test_commands_that_are_not_run_use_real_options():
    texts = [text for page in PAGES for language, text in blocks(page) if language == "shell"]
    texts += [path.read_text() for path in (ROOT / "Makefile", *ROOT.glob("cluster/*"))]
    lines = re.findall(
        r"\blmpc ((?:run|sweep|validate|report|compare|identify|learn|check|export) [^\n\\#>]*)",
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
    path = tmp_path / "cart-pole-encoders.toml"
    path.write_text(dict(blocks("README.md"))["toml"])
    assert lmpc.load_problem(path) == lmpc.load_problem("cart-pole-encoders")


@pytest.mark.parametrize(
    ("page", "name"),
    [("set-points.md", "cart-pole-moves"), ("sensors.md", "khz-servo"), ("margins.md", "building")],
)
def test_the_keys_that_the_manual_shows_are_the_bundled_ones(page, name):
    sections = tomllib.loads(dict(blocks(page))["ini"])
    shown = {f"{part}.{key}": it for part, keys in sections.items() for key, it in keys.items()}
    assert lmpc.load_problem(name, shown) == lmpc.load_problem(name)
