import re
import tomllib
from pathlib import Path

import pytest

from scripts import schemas, settings_page
from swcpd_stream.settings.load import settings_from
from tests.support.schemas import validate

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_schemas_are_current():
    assert {path.name: path.read_text() for path in schemas.FOLDER.iterdir()} == schemas.files()


def test_settings_page_is_current():
    assert settings_page.PAGE.read_text() == settings_page.page()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_settings_example_in_the_docs_works(page):
    for example in re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL):
        table = tomllib.loads(re.sub(r"(?m)^.*[._]file\"? = .*$", "", example))
        validate("settings", table)
        settings_from(table)
