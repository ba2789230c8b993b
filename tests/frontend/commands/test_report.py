"""The report: what it draws, what it claims, and how a browser lays it out."""

import base64
import html
import json
import os
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.signal import lfilter

from superstable.designer import InputError
from superstable.designer.polynomials.rationals import rounded
from superstable.frontend import build, report
from superstable.frontend.plots import figures, report_runs
from superstable.frontend.plots.style import figure_bytes, new_figure, save_figure

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, cli, cli_json, python, run, spec, spec_file

HOSTILE = "<b id=x>$\\a{$--\"'"
UNITS = {"signals__y_unit": HOSTILE, "signals__u_unit": "</td>*/&amp;"}
SECOND_PLANT = {"variable": "s", "num": [0.6], "den": [100, 1], "delay": 8.0}
CASES = {
    "proved": {**UNITS, "signals__step": 1.0, "uncertainty__gain": 0.1},
    "conditional": {"signals__step": 20.0},
    "failed": {"controller__kp": 90.0},
}

# Chromium's windows cannot be as narrow as a phone, so each page is measured in a frame.
MEASURE = """<body onload='
const measure = frame => {
  const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  const top = element => element.getBoundingClientRect().top;
  return [frame.name, {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: all("img").map(i => ({decoded: i.naturalWidth > 0, width: i.width, alt: i.alt})),
    first: all("header, section").sort((a, b) => top(a) - top(b)).slice(0, 2).map(e => e.id),
    heading: all("h1")[0].innerText,
    colour: frame.contentWindow.getComputedStyle(all("#verdict")[0]).backgroundColor,
    text: page.body.innerText,
    foreign: all("#x, script, link, [href], [src]:not([src^=data])").length,
  }];
};
const found = Object.fromEntries([...document.querySelectorAll("iframe")].map(measure));
document.body.textContent = JSON.stringify(found);
'>"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """For each verdict: the folder that `build --report --json` wrote, and what it printed."""
    found = {}
    for verdict, changes in CASES.items():
        folder = tmp_path_factory.mktemp(verdict)
        command = "build", spec_file(folder, **changes), "-o", folder / "out", "--report"
        found[verdict] = folder / "out", cli_json(*command, status=int(verdict == "failed"))
    return found


@pytest.fixture
def out(built, tmp_path):
    return shutil.copytree(built["proved"][0], tmp_path / "out")


@pytest.fixture(scope="module")
def browser(built, tmp_path_factory):
    """What Chromium makes of each page, by "VERDICT WIDTH"."""
    folder, chromium = tmp_path_factory.mktemp("browser"), shutil.which("chromium")
    assert chromium, "these tests need chromium on PATH"
    frames = (
        f'<iframe name="{verdict} {width}" width="{width}" height="800" '
        f'src="{(out / "report/heater.html").as_uri()}"></iframe>'
        for verdict, (out, _) in built.items()
        for width in (360, 1400)
    )
    (folder / "frames.html").write_text(MEASURE + "".join(frames))
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom
        --disable-background-networking --disable-component-update --allow-file-access-from-files"""
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    profile, address = f"--user-data-dir={folder / 'profile'}", (folder / "frames.html").as_uri()
    dom = run(chromium, *flags.split(), profile, address, timeout=120, encoding="utf-8")
    return json.loads(html.unescape(re.search(r'">(\{.*\})</body>', dom, re.DOTALL)[1]))


def page_of(folder):
    return (folder / "report/heater.html").read_text(encoding="utf-8")


def drawn(page):
    """The figures' SVG, which has each label in a comment."""
    return [base64.b64decode(x).decode() for x in re.findall(r' src="[^"]*base64,([^"]+)', page)]


@pytest.mark.system
@pytest.mark.parametrize("width", [360, 1400])
@pytest.mark.parametrize(("verdict", "images"), [("proved", 5), ("conditional", 6), ("failed", 4)])
def test_layout_in_chromium(browser, verdict, images, width):
    seen = browser[f"{verdict} {width}"]
    assert seen["overflow"] == 0
    assert seen["first"] in (["verdict", "requirements"], ["verdict", "responses"])
    assert seen["heading"].lower() == f"heater: {verdict}"
    assert seen["foreign"] == 0
    assert len(seen["images"]) == images
    for image in seen["images"]:
        assert image["decoded"]
        assert 300 <= image["width"] <= width
        assert image["alt"]


@pytest.mark.system
def test_verdicts_look_different(browser, built):
    assert len({browser[f"{verdict} 360"]["colour"] for verdict in CASES}) == 3
    for verdict, (_, manifest) in built.items():
        text = browser[f"{verdict} 1400"]["text"]
        assert ("Proved bounds" in text) == (verdict == "proved")
        assert all(
            f"{rounded(bound, 3):g}" in text or verdict == "failed"
            for bound in manifest["bounds"].values()
            if bound is not None
        )
    condition = built["conditional"][1]["certificate"]
    assert condition["condition"] in browser["conditional 360"]["text"][:100]
    assert (
        f"{rounded(condition['largest_step'], 3, up=False):g}"
        in browser["conditional 360"]["text"][:400]
    )


@pytest.mark.system
def test_units_stay_text(browser, built):
    seen = browser["proved 360"]
    assert all(unit in seen["text"] for unit in UNITS.values())
    assert HOSTILE in seen["images"][0]["alt"]
    for svg in drawn(page_of(built["proved"][0])):
        assert ElementTree.fromstring(svg).find(".//*[@id='x']") is None


def test_only_what_is_proved_is_drawn_as_proved(built):
    step = {verdict: drawn(page_of(out))[0] for verdict, (out, _) in built.items()}
    assert "proved envelope" in step["proved"]
    assert "proved envelope" in step["conditional"]  # It holds through the clamp.
    assert not re.search("proved|bound", step["failed"])


def test_build_prints_the_manifest_and_nothing_more(built):
    for out, printed in built.values():
        assert printed == json.loads((out / "heater.json").read_text())


def test_runs_match_a_linear_simulation_in_physical_units():
    signals = {"y_range": [200, 400], "u_range": [0, 100], "y_rest": 300.0, "u_rest": 50.0}
    signals |= {"y_offset": 273.0, "u_offset": 20.0, "step": 0.5, "disturbance": 2.0}
    uncertainty = {"gain": 0.1, "plants": [SECOND_PLANT]}
    result = build(spec(signals=signals, uncertainty=uncertainty, code__format="int32"))
    assert result.verdict == "proved"
    step, load = report_runs.simulate(result, result.files)
    assert len(step.runs) == 6  # Two plants, each at three gains.
    on = step.time >= 0, load.time >= 0
    for i, (_, plant) in enumerate(report_runs.plants(result.spec.model)):
        law = result.implementation.controller
        (a, b, c), R, S = (plant.a, plant.b, plant.c), law.R, law.S
        k = a * R + b * law.T
        for found, n, size, rest in (
            (step.runs[i].y, b * S, 0.5 * on[0], 300),
            (step.runs[i].u, a * S, 0.5 * on[0], 50),
            (load.runs[i].y, c * R, 2.0 * on[1], 300),
        ):
            assert found == pytest.approx(rest + lfilter(list(n), list(k), size), abs=2e-3)
    for experiment in (step, load):
        axes = figures.response_figure(experiment, result.spec.problem.limits).axes[0]
        (envelope,) = axes.collections[0].get_paths()
        top = experiment.r[-1] + experiment.certificate.bounds["tracking_error"]
        top = result.certificate.envelopes[0].metrics.y_max if experiment is step else top
        assert envelope.vertices[:, 1].max() == pytest.approx(top)
        for each in experiment.runs:
            points = np.c_[experiment.time, each.y][experiment.time > 0]
            assert envelope.contains_points(points[:-1]).all()


def test_a_saturating_step_is_drawn_inside_its_envelope():
    result = build(spec(**CASES["conditional"]))
    step, smaller, _ = report_runs.simulate(result, result.files)
    assert step.runs[0].u.max() == 100
    axes = figures.response_figure(step, result.spec.problem.limits).axes[0]
    points = np.c_[step.time, step.runs[0].y][step.time > 20][:-1]
    assert axes.collections[0].get_paths()[0].contains_points(points).all()
    assert smaller.size == result.certificate.largest_step
    assert not smaller.certificate.condition
    assert np.abs(smaller.runs[0].u).max() < 100


@pytest.mark.slow
def test_report_verifies_afresh_and_repeats_its_bytes(out, tmp_path):
    printed = cli_json("report", out, "--target", "cortex-m4f", "-o", tmp_path / "one.html")
    assert printed.pop("report") == str(tmp_path / "one.html")
    assert printed == cli_json("verify", out, "--target", "cortex-m4f")
    python("-m", "superstable.frontend", "report", out, "--target", "cortex-m4f")
    assert page_of(out) == (tmp_path / "one.html").read_text(encoding="utf-8")
    assert f"Flash, bytes</th><td>{printed['target']['flash_bytes']}<" in page_of(out)


@pytest.mark.parametrize(
    ("code", "words", "images"),
    [("return 0;", "not the code that is proved", 5), ("*(volatile int *)8 = 1;", "crashed", 3)],
)
@pytest.mark.usefixtures("no_layout")
def test_edited_c_replaces_a_proved_page_by_a_failed_one(out, code, words, images):
    source, end = out / "heater.c", "return (int16_t)u;"
    source.write_text(source.read_text().replace(end, f"{code} {end}"))
    done = cli("report", out)
    assert done.exit_code == 1
    assert str(out / "report" / "heater.html") in done.stdout
    page = page_of(out)
    assert "heater: FAILED" in page
    assert words in page
    assert "Proved bounds" not in page
    assert len(drawn(page)) == images
    assert not any("proved" in svg for svg in drawn(page))


@pytest.mark.usefixtures("no_layout")
def test_stored_claims_are_not_shown(out):
    manifest = json.loads((out / "heater.json").read_text())
    manifest["bounds"]["steady_error"] = 0.001234
    manifest |= {"controller": {"R": "?"}, "warnings": ["0.001234"], "target": {"name": "0.001234"}}
    (out / "heater.json").write_text(json.dumps(manifest))
    (out / "heater.c").unlink()
    assert report(out).verdict == "failed"
    assert page_of(out).count("0.001234") == page_of(out).count("is 0.001234 in the manifest") > 0
    assert "designed controller cannot be read" in page_of(out)


@pytest.mark.parametrize("name", ["notes.html", "heater.c"])
def test_only_a_report_is_replaced(out, name):
    (out / "notes.html").write_text("<!DOCTYPE html>mine")
    before = (out / name).read_bytes()
    assert "would be replaced" in cli_json("report", out, "-o", out / name, status=2)["error"]
    assert (out / name).read_bytes() == before


def test_matplotlib_is_imported_only_for_a_report(tmp_path):
    arguments = ["build", spec_file(tmp_path), "-o", tmp_path / "out"]
    code = "import sys; from superstable.frontend.cli import app; app(standalone_mode=False)"
    assert "matplotlib" not in python("-c", f"{code}; print(*sys.modules)", *arguments).split()


def test_sweep_plots_its_rows(tmp_path):
    command = (
        "sweep",
        spec_file(tmp_path),
        "--vary",
        "sensitivity",
        "--values",
        "3,1.01",
        "--jobs=1",
    )
    assert ".png" in cli_json(*command, "--plot", tmp_path / "a.jpg", status=2)["error"]
    table = cli_json(*command, "--plot", tmp_path / "a.svg")
    assert "limits.sensitivity" in (tmp_path / "a.svg").read_text(encoding="utf-8")
    met, missed = figures.sweep_figure(table).axes[1].lines
    peak = table["rows"][0]["analysis"]["sensitivity"]
    assert met.get_xydata()[-1].tolist() == [3, peak]
    assert missed.get_xydata().tolist() == [[1.01, peak]]


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")]
)
def test_figures_repeat_their_bytes_and_keep_labels_literal(tmp_path, suffix, start):
    for name in "ab":
        figure, (axes,) = new_figure()
        axes.plot([1, 2], label=HOSTILE + "\x01")
        axes.legend()
        save_figure(figure, tmp_path / f"{name}.{suffix}")
    first = (tmp_path / f"a.{suffix}").read_bytes()
    assert first.startswith(start)
    assert first == (tmp_path / f"b.{suffix}").read_bytes()
    assert b"\x01" not in figure_bytes(figure, "svg")
    with pytest.raises(InputError, match="end the name in"):
        save_figure(figure, tmp_path / "a")


def test_the_import_paths_that_a_release_documented_still_work():
    from superstable.frontend import figures as old_figures
    from superstable.frontend import plotting
    from superstable.frontend import report_runs as old_runs

    assert (old_figures, old_runs, plotting.save_figure) == (figures, report_runs, save_figure)


def test_log_axes_keep_their_powers_of_ten():
    figure, (axes,) = new_figure()
    axes.semilogx([1, 1000], [0, 1])
    figure_bytes(figure, "png")
    assert all(label.get_parse_math() for label in axes.get_xticklabels())


@pytest.mark.slow
def test_the_readme_figure_is_made_as_documented(tmp_path, monkeypatch):
    (tmp_path / "examples").mkdir()
    shutil.copy(ROOT / "examples/hotend.toml", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/report.md").read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[-1], {})
    for folder in (ROOT, tmp_path):
        assert 0 < (folder / "docs/hotend.png").stat().st_size < 80_000
