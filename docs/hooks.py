"""The pages are written to be read in the repository. This adapts them for MkDocs."""

import re
from pathlib import Path

from mkdocs.structure.files import File

README = Path(__file__).parent.parent / "README.md"


def on_files(files, config):
    text = re.sub(r"\]\((?!docs/|#)", "](../", README.read_text("utf-8")).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown, **_):
    # The site has no copy of the files outside docs/, and shows a backslash in code as it stands.
    return re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", markdown).replace(r"\|", "|")
