"""The docs' commands and code are run, and their links and extracts are true."""

import re
import shlex
import shutil

import pytest

from support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("superstable ")
    ]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def with_needs(page):
    on_avr = any("avr" in arguments for arguments in commands(page))
    return pytest.param(page, id=page.stem, marks=[pytest.mark.system] * on_avr)


@pytest.mark.slow
@pytest.mark.parametrize("page", [with_needs(page) for page in PAGES[1:] if commands(page)])
def test_commands_run(checkout, page):
    for arguments in commands(page):
        done = cli(*arguments)
        assert done.exit_code == 0, (arguments, done.output)


@pytest.mark.slow
def test_the_readme_shows_what_the_tool_gives(checkout):
    def shape(text):  # The last digits of a design depend on the processor.
        return [re.sub(r"\d[\d.]*", "0", line.strip()) for line in text.splitlines() if line]

    (arguments,) = commands(PAGES[0])
    sources = {"text": cli(*arguments).stdout}
    sources["toml"] = (ROOT / "examples/hotend.toml").read_text("utf-8")
    for language, whole in sources.items():
        assert set(shape(blocks(PAGES[0], language)[0])) <= set(shape(whole))


LIBRARY = ("library", "algebra", "limits-of-performance", "multivariable", "simulate")


@pytest.mark.parametrize(
    "block",
    [block for page in LIBRARY for block in blocks(ROOT / f"docs/{page}.md", "python")],
    ids=lambda text: str(len(text)),
)
def test_library_examples_run(checkout, block):
    names = {}
    exec(block, names)
    assert names.keys() > {"__builtins__"}


def test_links_lead_somewhere_and_every_page_is_listed():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
                ]
    readme = PAGES[0].read_text("utf-8")
    assert all(f"(docs/{page.name})" in readme for page in PAGES[1:])
