"""TOML that is small, but would cost unbounded time or memory."""

import tomllib

import pytest

from cstr_core.errors import UserError
from cstr_core.formats.text_files import read_toml
from cstr_core.formats.toml_limits import parse_toml
from cstr_hil.scenario.overrides import apply_overrides

DOTS = "a" + ".a" * 40_000


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (f"x = 1\n{DOTS} = 1", "line 2 has more than the limit of 32 dotted parts"),
        (f"[{DOTS}]", "32 dotted parts"),
        (f"[[{DOTS}]]", "32 dotted parts"),
        (f'x = {{ y = """#"""", {DOTS} = 1 }}', "32 dotted parts"),
        ("'#'" + ' . "\\""' * 20_000 + " = 1", "32 dotted parts"),
        ("x = " + "{ a.a.a.a.a.a.a.a = " * 200 + "1" + " }" * 200, "32 levels"),
        ("x = " + "[" * 100 + "]" * 100, "32 levels"),
        ("x = 0x" + "f" * 100_000, "300 digits"),
        ("x = " + '"\\' * 100_000, "not valid TOML"),
    ],
    ids=range(9),
)
def test_a_file_is_refused_with_its_limit(text, limit, tmp_path):
    (tmp_path / "file.toml").write_text(text)
    with pytest.raises(UserError, match=f"file.toml.*{limit}"):
        read_toml(tmp_path / "file.toml")


def test_dots_in_text_and_comments_do_not_count():
    text = f"# {DOTS}\na = '{DOTS}'\nb = \"\\\"{DOTS}\"\nc = '''\n'{DOTS}'''\nd = {[0.5] * 99}\n"
    text += f'e = """\n""{DOTS}"""\nf{".f" * 31} = 1'
    assert parse_toml(text) == tomllib.loads(text)


@pytest.mark.parametrize(
    ("override", "limit"),
    [
        (f"{DOTS[:4001]}=1", "32 dotted parts"),
        (f"x={{{DOTS[:4001]}=1}}", "32 dotted parts"),
        ("x=" + "[" * 300 + "]" * 300, "32 levels"),
        (f"{DOTS}=1", "10,000 characters"),
    ],
    ids=range(4),
)
def test_an_override_has_the_same_limits(override, limit):
    with pytest.raises(UserError, match=limit):
        apply_overrides({}, [override])
