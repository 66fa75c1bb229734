import pytest

from docs.tools.blocks import filled, read_pages
from docs.tools.keys import classes, key_table
from docs.tools.reference import makers


def test_the_tables_are_those_of_the_code():
    make = makers()
    stale = [path.name for path, text in read_pages().items() if filled(text, make) != text]
    assert stale == [], "run `make docs`"


def test_a_stale_table_is_noticed():
    (page,) = (text for path, text in read_pages().items() if path.name == "scenarios.md")
    stale = page.replace("`fail_safe.grace`", "`fail_safe.patience`")
    assert stale != page == filled(stale, makers())


def test_every_key_of_every_table_is_in_the_manual():
    text = "".join(read_pages().values())
    missing = [
        f"{name}.{key}"
        for name, kind in classes().items()
        for key in (field.alias or key for key, field in kind.model_fields.items())
        if not any(form in text for form in (f"| `{key}`", f".{key}` |", f"| `{key}."))
        if f".{key}." not in text
    ]
    assert missing == []


@pytest.mark.parametrize(
    "row",
    [
        "| `sample_time` | duration | required | Process time between scans |",
        "| `limits.NAME.rate` | number > 0 |  | The output's rate limit |",
        "| `fail_safe.grace` | duration | 60 samples | How long a fault holds the outputs |",
        '| `fail_safe.on_stop` | `"hold"`, `"safe"` | `"hold"` |',
        "| `restart.max_age` | duration | 1 h |",
    ],
)
def test_a_row_has_the_type_and_default_of_its_key(row):
    assert row in key_table("ControllerSettings", set())
