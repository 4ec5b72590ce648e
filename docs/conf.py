"""How `make docs` turns the manual and the docstrings into a site.

The pages hold no markup of Sphinx's own, so that they also read well as files. What the site needs
beyond them is derived here: the sidebar from index.md, and the public members from api.md.
"""

import inspect
import re
from pathlib import Path

import epde_pde

HERE = Path(__file__).parent

project = "epde_pde"
release = epde_pde.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # copies MathJax into the site, which then needs no network
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6  # the same anchors as on GitHub
smartquotes_action = "D"  # dashes only, so that y' keeps its prime
highlight_language = "text"

html_theme = "furo"
html_title = f"epde_pde {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

default_role = "py:obj"  # `name` in a docstring is a link
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # keeps "rtol, atol" as one entry
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def add_sidebar(app, name, source):
    """Make each part of index.md a section of the sidebar, with the pages that its tables list."""
    if name != "index":
        return
    trees = []
    for part in source[0].split("\n## ")[1:]:
        caption = part.partition("\n")[0]
        pages = re.findall(r"^\|.*\| \[[^]]+\]\(([\w/-]+)\.md\) \|$", part, re.M)
        if "api" in pages:
            pages.insert(pages.index("api") + 1, "docstrings")
        if any(page.startswith("reference/") for page in pages):
            pages = [page for page in pages if not page.startswith("reference/")] + ["reference/*"]
        if pages:
            options = [":hidden:", ":glob:", f":caption: {caption}"]
            trees.append("\n".join(["```{toctree}", *options, "", *pages, "```"]))
    source[0] += "\n" + "\n\n".join(trees) + "\n"


def skip_internal_members(app, what, name, member, skip, options):
    """Leave out the methods and attributes that api.md does not promise."""
    if what == "module" or skip:
        return None
    if (member.__doc__ or "").startswith("Alias for field"):  # all that a NamedTuple says of it
        return True
    return not re.search(rf"`(\w+\.)?{name}[`(]", (HERE / "api.md").read_text(encoding="utf-8"))


def escape(match):
    """Return a piece of a docstring, spelled so that reStructuredText shows it as it is."""
    if match["sign"]:
        return "\\" + match["sign"]
    return match["code"] + ("\\ s" if match["plural"] else "")


def keep_text_literal(app, what, name, member, options, lines):
    """Protect |y|, *args and plurals such as `Dt`s, which would be misread as markup."""
    pattern = r"(?P<code>(`+).*?\2)(?P<plural>s\b)?|(?P<sign>\||(?<=, )\*(?=args\)))"
    in_example = False
    for index, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[index] = re.sub(pattern, escape, line)


def show_real_arguments(app, what, name, member, options, signature, returns):
    """Give `Dt` and `It` their own arguments, which UFL's base class hides."""
    if what != "class" or signature != "(*args, **kwargs)":
        return None
    _, *arguments = inspect.signature(member.__init__).parameters.values()
    bare = [argument.replace(annotation=argument.empty) for argument in arguments]
    return str(inspect.Signature(bare)), None


def link_public_names(app, env, reference, text):
    """Resolve a name that a docstring takes from another module, such as `graded` in `fem`."""
    if reference.get("refdomain") != "py":
        return None
    python = env.get_domain("py")
    for module in ("epde_pde", "epde_pde.fem"):
        target = f"{module}.{reference['reftarget']}"
        if target in python.objects:
            page = reference.get("refdoc", "docstrings")
            return python.resolve_xref(env, page, app.builder, "obj", target, reference, text)
    return None


def setup(app):
    app.connect("source-read", add_sidebar)
    app.connect("autodoc-skip-member", skip_internal_members)
    app.connect("autodoc-process-docstring", keep_text_literal, priority=400)
    app.connect("autodoc-process-signature", show_real_arguments)
    app.connect("missing-reference", link_public_names)
