"""Write docs/api.md from the public docstrings: `python -m docs.build_api [--check]`.

A faulty docstring stops the build. `--check` writes nothing, and also fails if the page is out of date.
"""

import argparse
import inspect
import re
import sys
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString

import pymc_quantile as pmq

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

<!-- Written by `python -m docs.build_api` from the docstrings. Edit those. -->

Every name is an attribute of `pymc_quantile`, imported as `pmq`.
"""
# A name goes under the first heading with a module that its own starts with.
TOPICS = {
    "Tables": ("data",),
    "Fitting": ("fitting", "unpooled.exact"),
    "Plots": ("results.plots",),
    "Results": ("results",),
    "Your own model": ("distributions", "priors", "idata"),
    "Step methods": ("steps",),
    "The bootstrap, approximations and cell probabilities": ("",),
}
TABLES = ("Parameters", "Attributes")
LISTS = ("Returns", "Raises", "Warns")
WIDTH = 110


def parameters_of(thing: Any) -> list[inspect.Parameter]:
    """What a user may pass. Annotations are dropped: they print differently in each Python and NumPy."""
    if hasattr(thing, "dist") and "__new__" not in vars(thing):
        # PyMC hands all but the name on to `dist`.
        name = inspect.Parameter("name", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        found = [name, *inspect.signature(thing.dist).parameters.values()]
    elif inspect.isclass(thing):
        constructor = thing.__new__ if hasattr(thing, "dist") else thing.__init__
        found = list(inspect.signature(constructor).parameters.values())[1:]
    else:
        found = list(inspect.signature(thing).parameters.values())
    return [one.replace(annotation=one.empty) for one in found if not one.name.startswith("_")]


def members_of(thing: Any) -> dict[str, Any]:
    """A class's own public properties and methods, less those that PyMC calls."""
    if not inspect.isclass(thing) or thing.__bases__ != (object,):
        return {}
    members = {name: member for name, member in vars(thing).items() if not name.startswith("_")}
    return {name: one for name, one in members.items() if isinstance(one, property) or callable(one)}


def parse(thing: Any) -> NumpyDocString:
    # `inspect.getdoc` would pass off a parent's docstring as this one's.
    with warnings.catch_warnings(action="error"):
        return NumpyDocString(inspect.cleandoc(thing.__doc__))


def _see_also(doc: NumpyDocString) -> list[tuple[str, list[str]]]:
    return [(name, text) for names, text in doc["See Also"] for name, _ in names]


def faults_of(thing: Any) -> list[str]:
    """All that is wrong with a public function's or class's docstring."""
    if not thing.__doc__:
        return ["no docstring"]
    try:
        doc = parse(thing)
    except (ValueError, UserWarning) as error:
        return [str(error).strip()]
    entries = [entry for section in TABLES for entry in doc[section]]
    described = {name.strip(" *"): entry.desc for entry in entries for name in entry.name.split(",")}
    actual = [one.name for one in parameters_of(thing)]
    handed_on = inspect.signature(thing.dist).parameters if hasattr(thing, "dist") else {}
    return [
        *["no summary"] * (not any(doc["Summary"])),
        *["no example"] * (not any(line.startswith(">>> ") for line in doc["Examples"])),
        *["no Returns section"] * (inspect.isfunction(thing) and not doc["Returns"]),
        *(f"parameter {name} is not documented" for name in actual if not described.get(name)),
        *(f"{name} is not a parameter" for name in described if name not in {*actual, *handed_on}),
        *(f"{name} has no docstring" for name, member in members_of(thing).items() if not member.__doc__),
        *(
            f"See Also names {name}, which is not public"
            for name, _ in _see_also(doc)
            if name not in pmq.__all__
        ),
    ]


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower()})" if name in pmq.__all__ else f"`{name}`"


def _markdown(lines: list[str]) -> str:
    """The reStructuredText that our docstrings use: literals, references and displayed formulas."""
    text = re.sub(
        r"``(.+?)``|`(\w+)`",
        lambda match: f"`{match[1]}`" if match[1] else _link(match[2]),
        "\n".join(lines).strip("\n"),
    )
    return re.sub(
        r"\.\. math::\n\n((?: +.*\n?)+)",
        lambda match: f"```math\n{textwrap.dedent(match[1]).strip()}\n```\n",
        text,
    ).strip("\n")


def _item(name: str, kind: str, description: list[str]) -> str:
    head = " ".join(filter(None, [name and f"**`{name}`**", kind and f"*{kind}*"]))
    return f"- {head}" + (":\n" + textwrap.indent(_markdown(description), "  ") if description else "")


def _examples(lines: list[str]) -> Iterator[str]:
    for paragraph in "\n".join(lines).strip().split("\n\n"):
        yield f"```pycon\n{paragraph}\n```" if paragraph.startswith(">>>") else _markdown([paragraph])


def _entry(name: str) -> Iterator[str]:
    thing = getattr(pmq, name)
    doc = parse(thing)
    yield f"### {name}"
    # A class described by its attributes is returned to users, and not built by them.
    if not doc["Attributes"]:
        call = f"pmq.{name}{inspect.Signature(parameters_of(thing))}"
        yield f"```text\n{textwrap.fill(call, WIDTH, subsequent_indent='    ')}\n```"
    yield _markdown(doc["Summary"])
    yield _markdown(doc["Extended Summary"])
    for section in (*TABLES, *LISTS):
        if doc[section]:
            yield f"**{section}**"
            yield "\n".join(_item(*entry) for entry in doc[section])
    if members := members_of(thing):
        yield "**Properties and methods**"
        yield "\n".join(
            _item(label + "()" * callable(member), "", parse(member)["Summary"])
            for label, member in members.items()
        )
    yield _markdown(doc["Notes"])
    if related := _see_also(doc):
        yield "**See also**"
        yield "\n".join(f"- {_link(other)}" + f": {_markdown(text)}" * bool(text) for other, text in related)
    yield "**Examples**"
    yield from _examples(doc["Examples"])


def _topic_of(name: str) -> str:
    module = getattr(pmq, name).__module__.removeprefix("pymc_quantile.")
    return next(topic for topic, modules in TOPICS.items() if module.startswith(modules))


def render() -> str:
    """The whole page."""
    names = sorted(pmq.__all__, key=str.lower)
    by_topic = {topic: [name for name in names if _topic_of(name) == topic] for topic in TOPICS}
    rows = [f"| {topic} | {', '.join(map(_link, own))} |" for topic, own in by_topic.items()]
    parts = [HEAD.strip(), "\n".join(["| topic | names |", "| --- | --- |", *rows])]
    for topic, own in by_topic.items():
        parts += [f"## {topic}", *(part for name in own for part in _entry(name))]
    return "\n\n".join(filter(None, parts)) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m docs.build_api", description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the page is stale, and write nothing")
    check = parser.parse_args().check
    if faults := [f"{name}: {fault}" for name in pmq.__all__ for fault in faults_of(getattr(pmq, name))]:
        sys.exit("\n".join(faults))
    page = render()
    if not check:
        PAGE.write_text(page, encoding="utf-8", newline="\n")
    elif not PAGE.exists() or PAGE.read_text(encoding="utf-8") != page:
        sys.exit("docs/api.md is out of date. Run `python -m docs.build_api`.")


if __name__ == "__main__":
    main()
