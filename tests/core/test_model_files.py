import pickle

import pytest

from cstr_core.errors import UserError
from cstr_core.model.loading import load_model
from tests.small import model_of

TANK = """\
name = "tank"
description = "Décroissance"
time_unit = "min"
measured = ["c"]

[states]
c = { unit = "µmol/L", low = 0, high = 10, initial = 2 }

[inputs]
flow = { low = 0, high = 5, initial = 1, safe = 0 }

[parameters]
k = 0.5
feed = { value = 8, low = 0 }

[equations]
c = "flow * (feed - c) - k * c"
"""


def load(tmp_path, content):
    path = tmp_path / "tank.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_model(path)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    model = load(tmp_path, TANK.replace("\n", newline).encode(encoding))
    assert model.rates([2.0], [1.0], model.nominal_parameters) == [5.0]
    assert (model.states[0].unit, model.time_unit_seconds) == ("µmol/L", 60)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("- k * c", "- kk * c", "equations.c = .*unknown name 'kk'; did you mean 'k'"),
        ("- k * c", "- k / (c - 2)", "equations.c divides by zero at the initial"),
        ('c = "flow', 'cc = "flow', "equations: unknown state 'cc'; did you mean 'c'"),
        ('["c"]', '["C"]', "measured: .*did you mean 'c'"),
        ('["c"]', '["c", "k"]', "parameters.k is measured: give it low and high"),
        ('"min"', '"minutes"', "time_unit: .*did you mean 'min'"),
        ("initial = 2", "inital = 2", "states.c: unknown key 'inital'; did you mean 'initial'"),
        ("initial = 2", "initial = 11", r"initial \(11\) is outside 0 to 10"),
        (", safe = 0", "", "inputs.flow.safe: this key is required"),
        ("k = 0.5", "k = 0,5", "line 13.*write decimals with a point"),
        ("k = 0.5", "k = nan", "parameters.k.value: must be a finite number"),
        ("k = 0.5", 'k = "0.5"', "must be a valid number, not the text '0.5'"),
        ("k = 0.5", "k = true", "must be a valid number"),
        ("k = 0.5", "c = 0.5", "'c' is used twice"),
        ("k = 0.5", '"k 1" = 0.5', "not a usable name"),
        ("value = 8", "value = -8", "parameters.feed: -8 is outside 0 to inf"),
        ('"tank"', '"a\\u001b[2Jb"', "control character"),
        ('name = "tank"', 'format = "1"\nname = "tank"', "format: must be 1, not the text"),
        ('name = "tank"', 'format = 2\nname = "tank"', "format: must be 1"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, cause):
    assert old in TANK
    with pytest.raises(UserError, match=f"tank.toml.*{cause}"):
        load(tmp_path, TANK.replace(old, new))


def test_text_with_joiners_is_kept(tmp_path):
    text = "می\u200cشود 👩\u200d🔬"
    assert load(tmp_path, TANK.replace("Décroissance", text)).file.description == text


def test_a_legacy_code_page_is_not_guessed_at(tmp_path):
    with pytest.raises(UserError, match=r"line 2: byte 0xE9 .* save the file as UTF-8"):
        load(tmp_path, TANK.encode("cp1252"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [(TANK + "#" * 300_000, "limit of 256 KiB"), ("a = " + "[" * 100_000, "nested too deeply")],
    ids=["large", "deep"],
)
def test_absurd_files_are_refused(tmp_path, content, cause):
    with pytest.raises(UserError, match=cause):
        load(tmp_path, content)


def test_a_variant_leaves_its_original_alone_and_can_cross_to_another_process(tmp_path):
    model = load(tmp_path, TANK)
    variant = pickle.loads(pickle.dumps(model.variant({"k": 1.0})))
    assert variant.rates([2.0], [1.0], variant.nominal_parameters) == [4.0]
    assert model.nominal_parameters == (0.5, 8)


@pytest.mark.parametrize(
    ("definitions", "said"),
    [
        ({"a": "1 / x", "b": "2 * a"}, "equations.x divides by zero .* in definitions.a;"),
        ({"a": "x - 1", "b": "log(a)"}, "logarithm outside its domain .* in definitions.b;"),
        ({"a": "1 / x", "b": "exp(1e3 * cos(x))"}, "overflows .* in definitions.b;"),
        ({"b": "2 * a", "a": "x"}, "definitions.b uses a, so move a above it"),
        ({"b": "2 * b"}, "definitions.b uses itself"),
        ({"b": "2 * exp"}, r"exp is a function, so write exp\(...\)"),
        ({"x": "1", "b": "1"}, r"'x' is used twice, in \[states\] and in \[definitions\]"),
    ],
)
def test_a_mistake_in_a_definition_is_traced_to_it(definitions, said):
    with pytest.raises(UserError, match=said):
        model_of({"x": "u - b"}, definitions=definitions)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"measured": ["u"]}, "measured: u is an input"),
        ({"trip": {"b": 1.0}}, r"trip: b is a definition; move it to \[outputs\]"),
    ],
)
def test_a_name_of_the_wrong_kind_is_not_called_unknown(keys, said):
    with pytest.raises(UserError, match=said):
        model_of({"x": "u - b"}, definitions={"b": "x"}, **keys)
