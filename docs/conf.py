"""The manual as a site that works from a folder, with no network. `make docs` builds it."""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert

import knockon
from knockon.cli.declarations import command_options
from knockon.support.catalogue import analyses, data_makers

CONTENTS = {
    "Learn": ["tutorials/stress-test", "tutorials/feedback-study", "from-r"],
    "Guides": ["stress-test", "pages", "runs", "supply-chains", "decisions", "totals", "papers"],
    "Trust": ["validation", "methods", "performance"],
    "Reference": ["commands", "data", "scenarios", "queries", "output", "python", "site/reference", "upgrading"],
    "Develop": ["contributing", "engine"],
}

project, release, copyright = "Knockon", knockon.__version__, "The Knockon developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"Knockon {release}"
html_static_path, html_css_files = ["site/style.css"], ["style.css"]
html_copy_source = html_show_sphinx = False
html_math_renderer = "mathml"
highlight_language = "text"

myst_enable_extensions, myst_fence_as_directive, myst_heading_anchors = ["dollarmath"], ["math"], 3
myst_update_mathjax = False
nb_execution_mode = "off"  # the tests hold the stored output to a fresh run
smartquotes = False  # which would turn --flags into dashes

default_role, autodoc_typehints, autodoc_member_order, add_module_names = "literal", "none", "bysource", True
napoleon_use_ivar, napoleon_use_param = True, False
napoleon_custom_sections = [(name, "params_style") for name in ("Fire sales", "Runs and redemptions", "Supply chains")]


def _add_contents(app, page, source):
    """Here and not in the page, which must also read well as plain Markdown."""
    if page == "index":
        source[0] += "\n```{toctree}\n:hidden:\nself\n```\n"
        for caption, pages in CONTENTS.items():
            source[0] += "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def _with_whole_help(app, what, name, member, options, lines):
    """A docstring may borrow another's help, and leaves out that of the shocks. The command line knows both."""
    if (command := name.removeprefix("knockon.")) in analyses() | data_makers():
        declared, text = command_options(command), "\n".join(lines)
        own = [key for key in inspect.signature(member).parameters if key in declared and declared[key].help]
        lines[:] = re.split(r"^[\w ]+:\n {4}", text, flags=re.MULTILINE)[0].splitlines()
        lines += ["", "Args:", *(f"    {key}: {declared[key].help}" for key in own), ""] * bool(own)


def _as_mathml(writer, node):
    """Browsers typeset MathML themselves, so the site needs no script or font from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().replace(r"\begin{aligned}", r"\begin{array}{rl}").replace(r"\end{aligned}", r"\end{array}")
    mathml = convert(latex, display="block" if is_block else "inline")
    writer.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-docstring", _with_whole_help, priority=100)  # before Napoleon reads it
