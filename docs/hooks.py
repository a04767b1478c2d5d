"""Brings the README and the examples into the site.

One set of links then works there and in the repository. The mathematics is typeset as MathML, so
that the site needs no script or font from elsewhere.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


# Before the plugin that renders the notebooks.
@event_priority(50)
def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for example in filter(Path.is_file, ROOT.glob("examples/*")):
        files.append(
            File(f"examples/{example.name}", str(ROOT), config.site_dir, config.use_directory_urls)
        )
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("](../examples/", "](examples/")


def on_page_content(content: str, page: Page, **_: object) -> str:
    if page.file.src_uri.endswith(".ipynb"):
        return re.sub(r'href="\.\./docs/([\w-]+)\.md', r'href="../\1.html', content)
    return _MATHEMATICS.sub(
        lambda found: convert(
            html.unescape(found[2]), display="block" if found[1] == "div" else "inline"
        ),
        content,
    )
