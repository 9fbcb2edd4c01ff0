import hashlib
import os
import re
import shutil
import subprocess

import pytest
from pictures import HOSTILE

import markovrel


def test_the_report_holds_every_part(folder):
    markovrel.load("example:tmr").report("r.html", t="1yr")
    page = (folder / "r.html").read_text("utf-8")
    checksum = hashlib.sha256(markovrel.example_text("tmr").encode()).hexdigest()
    for part in (
        "<svg",
        "<math",
        "279158.3333",
        "dP[three]/dt",
        "failure rate of one module",
        "-81.230918",
        "83.52%",
        checksum,
        markovrel.__version__,
    ):
        assert part in page
    assert "Left out" not in page and not re.search(r"""(src|href)=["']http""", page)


def test_the_report_keeps_text_as_text(folder):
    markovrel.parse(HOSTILE).report("r.html", t=100)
    page = (folder / "r.html").read_text("utf-8")
    assert "&lt;script&gt;" in page and not re.search("<script|<img|<b>", page)


@pytest.mark.skipif(shutil.which("chromium") is None, reason="chromium is not installed")
def test_a_browser_shows_the_report(folder):
    markovrel.parse(HOSTILE).report("r.html", t=100)
    quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    browser = [
        "chromium",
        *quiet.split(),
        *as_root,
        f"--user-data-dir={folder}/profile",
        "--dump-dom",
        (folder / "r.html").as_uri(),
    ]
    shown = subprocess.run(browser, capture_output=True, text=True, check=True, timeout=120).stdout
    assert shown.count("<svg") == 3 and "<h1>&lt;script&gt;" in shown
