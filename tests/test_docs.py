"""The manual's examples run, and its links lead somewhere."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import pytest

import torchsens
from torchsens.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def commands(page):
    return re.findall(r"(?:^|bin/)torchsens (.*)", "\n".join(blocks(page, "sh")), re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), scope)
    assert "torchsens" in scope


@pytest.mark.parametrize("command", [command for page in PAGES for command in commands(page)])
def test_commands(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(command)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def public_callables():
    for module in (torchsens, torchsens.models, torchsens.statistics):
        for name in module.__all__:
            if callable(public := getattr(module, name)):
                yield public
    for kind in (torchsens.Estimate, torchsens.Fit, torchsens.Record):
        methods = (getattr(kind, name) for name in vars(kind) if not name.startswith("_"))
        yield from filter(inspect.isfunction, methods)


@pytest.mark.parametrize("public", [*public_callables()], ids=lambda public: public.__qualname__)
def test_each_public_name_explains_its_arguments(public):
    text = public.__doc__
    assert text
    if public in (torchsens.Estimate, torchsens.Fit) or Exception in getattr(public, "__mro__", ()):
        return  # users do not make these
    if public is not torchsens.sensitivity and "`sensitivity`" in text:
        text += torchsens.sensitivity.__doc__
    names = set(inspect.signature(public).parameters) - {"self"}
    assert {name for name in names if not re.search(rf"`{name}`|^ *{name}:", text, re.M)} == set()


def words(node):
    """A string's literal parts, with a gap for each value."""
    parts = node.values if isinstance(node, ast.JoinedStr) else [node]
    return "".join(part.value if is_text(part) else "…" for part in parts)


def is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def test_the_list_of_messages_matches_the_source():
    page = (ROOT / "docs/messages.md").read_text(encoding="utf-8")
    quoted = re.findall(r'"([^"]+)"', re.sub("`.*?`", "", page).replace("\n", " "))
    files = (ROOT / "torchsens").rglob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_bytes()))]
    strings = [words(node) for node in nodes if is_text(node) or isinstance(node, ast.JoinedStr)]
    assert [part for part in quoted if not any(part in string for string in strings)] == []

    calls = (node for node in nodes if isinstance(node, ast.Call) and node.args)
    said = (
        words(c.args[0])
        for c in calls
        if re.search("(warn|Error|NotFusable)$", ast.unparse(c.func))
    )
    internal = {"…", "a graph ends in an output", "the launch is longer than the tape"}
    internal.add("… hands a traced tensor's value to Python")  # which leads to a fallback
    assert [
        message for message in set(said) - internal if not any(part in message for part in quoted)
    ] == []
