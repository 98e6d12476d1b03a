"""Read a page back from its HTML."""

from html.parser import HTMLParser


class Page(HTMLParser):
    """The cells of the tables, the tags used, and each stretch of text between two tags."""

    def __init__(self, html):
        super().__init__()
        self.rows, self.tags, self.texts, self._in_cell = [], set(), [], False
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.texts.append(data)
        if self._in_cell:
            self.rows[-1][-1] += data
