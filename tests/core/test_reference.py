"""The reference page of the core is the list of what it offers."""

import re
from pathlib import Path

from jaxsurv import core

PAGE = (Path(__file__).parents[2] / "docs/api/core.md").read_text("utf-8")


def test_the_page_lists_the_names_of_the_core_in_their_order():
    assert re.findall(r"::: jaxsurv\.core\.(\w+)", PAGE) == core.__all__


def test_the_listed_members_exist():
    listed = re.findall(r"::: jaxsurv\.core\.(\w+)\n.*? members: \[(.*?)\]", PAGE)
    assert listed
    for name, members in listed:
        assert set(members.split(", ")) <= set(dir(getattr(core, name))), name
