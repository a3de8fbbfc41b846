"""MkDocs hooks. The pages link to each other as files of the repository, and the site follows.

The README becomes the home page. Whatever else a page links to outside docs/, such as a notebook,
is copied into the site.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    home = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    pages = [page for page in files.documentation_pages() if "/" not in page.src_uri]
    for path in {path for page in pages for path in OUTSIDE.findall(page.content_string)}:
        if (ROOT / path).is_file():
            files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    return markdown if "/" in page.file.src_uri else OUTSIDE.sub(r"](\1", markdown)
