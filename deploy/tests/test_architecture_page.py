import re

from conftest import ROOT


def test_each_function_that_the_page_links_to_is_in_that_file():
    links = re.findall(
        r"\[`(?:(\w+)::)?([a-z_]+)`\]\(\.\./(crates/[^)]+)\)", (ROOT / "docs/architecture.md").read_text()
    )
    assert len(links) > 20
    for owner, function, path in links:
        source = (ROOT / path).read_text()
        assert re.search(rf"\bfn {function}\b", source), f"{function} in {path}"
        assert not owner or re.search(rf"^impl.* {owner}\b", source, re.M), f"{owner} in {path}"
