"""What MkDocs needs beyond the pages, which stay plain Markdown: the README, notebooks, scripts and formulas."""

import base64
import html
import json
import re
import textwrap
from pathlib import Path
from xml.etree import ElementTree

import ziamath
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
EM = 16  # the units of a formula's drawing in one em of the text around it
ziamath.config.svg2 = False  # glyphs as paths: shared symbols would repeat their ids on a page
ziamath.config.precision = 2


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {"overview.md": readme.replace("](docs/", "](")}
    for notebook in (ROOT / "examples").glob("*.ipynb"):
        pages |= notebook_files(notebook)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def notebook_files(path):
    """The notebook as a page, and its stored pictures."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source.replace("../docs/", "../"))
        for output in cell.get("outputs", ()):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                name = f"{path.stem}_{len(pictures)}.png"
                pictures[f"examples/{name}"] = base64.b64decode(data["image/png"])
                parts.append(f"![The picture that the cell above draws]({name})")
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    parts.append(f"This page is the notebook `examples/{path.name}`.")
    return {f"examples/{path.stem}.md": "\n\n".join(parts), **pictures}


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"^Script: \[.*\]\(\.\./(.*)\)$", folded_script, markdown, flags=re.M)
    markdown = re.sub(r"\]\((?:\.\./)?(examples/\w+)\.ipynb\)", r"](\1.md)", markdown)
    return re.sub(r"^<!--\n(:::.*?)^-->$", r"\1", markdown, flags=re.M | re.S)  # hidden from plain readers


def folded_script(link):
    source = (ROOT / link[1]).read_text(encoding="utf-8")
    return f'??? example "Script: `{link[1]}`"\n\n' + textwrap.indent(f"```python\n{source}```", "    ")


def on_page_content(content, **_):
    """Formulas become drawings, which need no script, no download and no mathematical font."""
    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S)


def typeset(formula):
    tag, latex = formula[1], html.unescape(formula[2]).strip()
    svg = ziamath.Latex(latex, size=1.15 * EM, inline=tag == "span", color="currentColor").svgxml()
    _, top, width, height = (float(x) / EM for x in svg.get("viewBox").split())
    svg.set("style", f"width: {width:.2f}em; height: {height:.2f}em; vertical-align: {-top - height:.2f}em")
    svg.attrib |= {"role": "img", "aria-label": latex}
    return f'<{tag} class="formula">{ElementTree.tostring(svg, encoding="unicode")}</{tag}>'


def on_post_page(output, page, **_):
    if remote := re.search(r'<(?:script|link|img)\b[^>]*\b(?:src|href)="(?:https?:)?//[^"]*', output):
        raise PluginError(f"{page.file.src_uri} needs the network: {remote[0]}")
