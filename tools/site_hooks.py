"""For mkdocs: a notebook links to the manual's source files, and the site to their pages."""

import re


def on_page_content(html, page, **_):
    if not page.file.src_uri.endswith(".ipynb"):
        return html
    return re.sub(r'href="\.\./docs/([\w-]+)\.md', r'href="../../\1/', html)
