"""The docs' tables are the tasks' output, and writing one changes nothing else."""

import re

import pytest

from scripts.benchmarks.tasks import TASKS
from scripts.tables import BLOCK, DOCS, PAGES, Table, publish


def test_every_task_has_a_block_and_every_block_has_figures_and_its_command():
    blocks = [match for page in PAGES for match in BLOCK.finditer(page.read_text())]
    assert {block["name"].partition("/")[0] for block in blocks} == TASKS.keys()
    for block in blocks:
        assert re.search(rf"\d.*\|\n\nFrom `.* DATA {block['name'].partition('/')[0]}[ `]", block[0]), block["name"]


def test_a_table_that_stands_twice_is_the_same():
    blocks = {(match["name"], match[0]) for page in PAGES for match in BLOCK.finditer(page.read_text())}
    assert len(blocks) == len(dict(blocks))


@pytest.mark.parametrize("page", ["results.md", "speed.md", "papers.md"])
def test_the_pages_of_figures_have_no_other_table_and_name_no_commit(page):
    text = (DOCS / page).read_text()
    assert "| ---" not in BLOCK.sub("", text) and "commit" not in text


def test_publishing_replaces_only_its_own_blocks(tmp_path):
    def text(first):
        return f"a\n<!-- table: x -->\n{first}\n<!-- end -->\nb\n<!-- table: x/y -->\nold\n<!-- end -->\n"

    pages = [tmp_path / "one.md", tmp_path / "two.md"]
    for page in pages:
        page.write_text(text("old"))
    table = Table(["Case", "Error"], [[r"\1", 0.012345], ["large", 1234.5678], ["lost", float("nan")]])
    publish("x", table.markdown(), pages)
    expected = text("| Case | Error |\n| --- | --- |\n| \\1 | 0.0123 |\n| large | 1235 |\n| lost | none |")
    assert [page.read_text() for page in pages] == [expected] * 2
    with pytest.raises(LookupError, match="no page"):
        publish("z", "", pages)
