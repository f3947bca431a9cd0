"""Signatures as users call them, and links from a public name in backticks to its page."""

import inspect
import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import pymc_quantile as pmq

# A bare name, or a name or call with our prefix. Other calls, such as R's `summary(fit)`, may not be ours.
NAME = re.compile(r"(\w+)|pmq\.(\w+)(?:\(.*\))?")


def parameters_of(thing: Any) -> list[inspect.Parameter]:
    """What a user may pass, without annotations."""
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


def class_signature(app: Sphinx, kind: str, name: str, thing: Any, *_: Any) -> tuple[str, None] | None:
    if kind != "class":
        return None
    # Users are given a `Tabulation`, and do not build one.
    return "" if thing is pmq.Tabulation else str(inspect.Signature(parameters_of(thing))), None


def link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Link each name once in a section, and never to the page that it is on."""
    for_section: dict[nodes.Node, set[str]] = {}
    for literal in list(page.findall(nodes.literal)):
        found = NAME.fullmatch(literal.astext())
        name = found and (found[1] or found[2])
        if name not in pmq.__all__ or app.env.docname.endswith(f".{name}"):
            continue
        section = literal.parent
        while not isinstance(
            section, nodes.section | nodes.document | nodes.title | nodes.reference | addnodes.pending_xref
        ):
            section = section.parent
        linked = for_section.setdefault(section, set())
        if isinstance(section, nodes.section) and name not in linked:
            linked.add(name)
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=f"pymc_quantile.{name}")
            literal.parent.replace(literal, link)
            link.append(literal)


def setup(app: Sphinx) -> None:
    app.config.autosummary_context["members_of"] = {
        name: list(members_of(getattr(pmq, name))) for name in pmq.__all__
    }
    app.connect("autodoc-process-signature", class_signature, priority=100)
    app.connect("doctree-read", link_public_names)
