"""What MkDocs needs beyond the pages: the files above docs/, and formulas as MathML.

MathML needs no script, so the site reads the same without a network.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
_ABOVE = ["CHANGELOG.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE"]
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files, config):
    for path in [*(ROOT / name for name in _ABOVE), *ROOT.glob("examples/*.py")]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """The pages link to each other as they lie in the repository."""
    if page.file.src_uri in _ABOVE:
        return markdown.replace("](docs/", "](")
    return markdown if "/" in page.file.src_uri else markdown.replace("](../", "](")


def on_page_content(content, **_):
    def rendered(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _FORMULA.sub(rendered, content)
