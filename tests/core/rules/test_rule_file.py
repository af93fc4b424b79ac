"""What all formats share: recognition, encodings, refusals and damage."""

import contextlib
import json
import os
import re
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fmm_backends as fmm
from fmm_backends.core.rule import Rule
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.rules.formats import limits
from tests.core.rules import writers

STRASSEN = rules()["strassen"]
HALVED = writers.rescaled(rules()["strassen_232_11"], [Fraction(1, 2)] * 11)
ALL = [*writers.TEXT, *writers.BINARY]


@st.composite
def any_rule(draw):
    name = draw(st.sampled_from(["winograd", "strassen_223_11", "found_234_20", "found_333_23"]))
    rule = draw(st.sampled_from(list(rules()[name].orientations())))
    scale = st.sampled_from([1, -1, 2, 3, Fraction(-1, 2), Fraction(5, 4)])
    return writers.rescaled(rule, draw(st.lists(scale, min_size=rule.rank, max_size=rule.rank)))


def altered(rule, change):
    """Something that the writers accept, with `change` applied to every coefficient."""
    tables = {key: [[*map(change, row)] for row in getattr(rule, key)] for key in "uvw"}
    return SimpleNamespace(shape=rule.shape, rank=rule.rank, **tables)


@given(any_rule())
def test_every_format_gives_the_rule_back(read, rule):
    assert [read(write(rule)) for write in ALL] == [rule] * len(ALL)


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "blank lines": lambda text: "\n \n" + text.replace("\n", " \n\n"),
    "upper case": lambda text: text.upper().replace("FALSE", "false"),
    "unicode minus": lambda text: text.replace("-", "−"),
    "decimals": lambda text: text.replace("1/2", "0.5"),
    "exponents": lambda text: text.replace("1/2", "5e-1"),
    "vulgar fractions": lambda text: text.replace("1/2", "½"),
    "code fence": lambda text: f"```text\n{text}\n```\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("write", writers.TEXT)
def test_files_as_people_save_them(read, write, form):
    assert read(SAVED_AS[form](write(HALVED))) == HALVED


@pytest.mark.parametrize("write", [writers.ours, writers.perminov, writers.reduced])
@pytest.mark.parametrize("kind", [float, str])
def test_json_numbers_of_another_type(read, write, kind):
    assert read(json.dumps(json.loads(write(HALVED), parse_int=kind))) == HALVED


def test_a_code_page_matters_only_where_text_is_kept(read):
    assert read(("# Gauß\n" + writers.benson(STRASSEN)).encode("cp1252")) == STRASSEN
    noted = writers.ours(STRASSEN).replace("{", '{"source": "Gauß, 3–4",')
    assert read(noted).source == "Gauß, 3–4"
    with pytest.raises(ValueError, match="save it as UTF-8"):
        read(noted.encode("cp1252"))


def test_saving_keeps_everything(tmp_path):
    rule, path = rules()["ballard_442_26"], tmp_path / "rule.json"
    rule.save(str(path))
    copy = Rule.load(path)
    assert (copy, copy.name, copy.source) == (rule, rule.name, rule.source)
    assert json.loads(path.read_text())["format_version"] == 1
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "rule.json"
    rules()["strassen"].save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        rules()["winograd"].save(path)
    assert Rule.load(path) == rules()["strassen"]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_saving_keeps_a_files_mode_and_the_link_to_it(tmp_path, mode):
    path, link = tmp_path / ("long" * 60), tmp_path / "link"
    STRASSEN.save(path)
    path.chmod(mode)
    link.symlink_to(path)
    HALVED.save(link)
    assert (path.stat().st_mode & 0o777, link.is_symlink()) == (mode, True)
    assert Rule.load(path) == HALVED


def test_saving_to_a_pipe_does_not_replace_it(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        STRASSEN.save(pipe)
        assert json.load(reader)["name"] == "strassen"
    assert pipe.is_fifo()


def test_our_own_files_keep_their_notes_and_version(read, tmp_path):
    STRASSEN.save(tmp_path / "saved")
    rule = Rule.load(tmp_path / "saved", key="strassen")
    assert (rule, rule.name, rule.source) == (STRASSEN, STRASSEN.name, STRASSEN.source)
    with pytest.raises(ValueError, match="omit the key"):
        Rule.load(tmp_path / "saved", key="2,2,2")
    with pytest.raises(ValueError, match="format version 2"):
        read('{"format_version": 2, "u": 0, "v": 0, "w": 0}')


@pytest.mark.parametrize("write", ALL)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (abs, "only mod 2"),
        (lambda x: x * 1.0001, "approximate"),
        (lambda x: 2 * x, "equations fail"),
    ],
)
def test_an_invalid_rule_is_told_apart(read, write, change, message):
    with pytest.raises(ValueError, match=message):
        read(write(altered(STRASSEN, change)))


@pytest.mark.parametrize(
    ("write", "where"),
    [
        (writers.ours, "row 1 of u"),
        (writers.benson, "line 2"),
        (writers.perminov, "row 6 of u"),
        (writers.reduced, "row 6 of u"),
        (writers.exp, "line 6"),
        (writers.mathematica, "line 6"),
        (writers.maple, "line 7"),
    ],
)
@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("I", "complex"),
        ("0.5+0.5j", "complex"),
        ("x", "approximate"),
        ("-2xi", "approximate"),
        ("nan", "not a coefficient"),
        ("1e999", "not a coefficient"),
        ("__import__", "not a coefficient"),
    ],
)
def test_a_bad_coefficient_is_named_with_its_place(read, write, where, entry, message):
    rule = altered(STRASSEN, lambda x: x)
    rule.u[0][5] = entry
    with pytest.raises(ValueError, match=f"sample: {where}: .*{message}"):
        read(write(rule))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        ("# only this", "no data"),
        ("some prose", "not recognised"),
        (b"\x00\x01\xfe\x7f\x03", "not recognised"),
        ("[1]", "JSON object"),
        ('{"u": [[1]]}', r"lacks \['v', 'w'\]"),
        ('{"u": [\n1,,', "line 2: the JSON is malformed"),
        pytest.param("[" * 100_000, "nested", id="deep"),
    ],
)
def test_other_files_are_refused(read, content, message):
    with pytest.raises(ValueError, match=f"sample: .*{message}"):
        read(content)


@pytest.mark.parametrize("write", ALL)
@given(data=st.data())
def test_a_damaged_file_is_refused_or_still_multiplies(read, write, data):
    content = write(HALVED)
    content = bytearray(content.encode() if isinstance(content, str) else content)
    junk = st.binary(max_size=3) | st.text('0129-+*/().,#abcx"[]{}\n ', max_size=3).map(str.encode)
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        content[start : start + data.draw(st.sampled_from([0, 1, 2, 30, 10**6]))] = data.draw(junk)
    with contextlib.suppress(ValueError):
        rule = read(bytes(content))
        m, k, n = rule.shape
        a, b = np.arange(1, m * k + 1, dtype=object), np.arange(2, k * n + 2, dtype=object) ** 2
        u, v, w = (np.array(table, dtype=object) for table in (rule.u, rule.v, rule.w))
        assert list(w @ ((a @ u) * (b @ v))) == list((a.reshape(m, k) @ b.reshape(k, n)).flat)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 32 MiB"):
        Rule.load(tmp_path / "large")


@pytest.mark.parametrize("write", ALL)
def test_a_rank_past_the_limit_is_refused(read, write):
    row = [[1] * (limits.MAX_RANK + 1)]
    with pytest.raises(ValueError, match="rank is 5001, more than the limit of 5000"):
        read(write(SimpleNamespace(shape=(1, 1, 1), rank=len(row[0]), u=row, v=row, w=row)))


@pytest.mark.parametrize("write", [write for write in ALL if write is not writers.exp])
def test_a_matrix_past_the_limit_is_refused(read, write):
    column = [[1]] * (limits.MAX_ENTRIES + 1)
    with pytest.raises(ValueError, match="401 entries, more than the limit of 400"):
        read(write(SimpleNamespace(shape=(401, 1, 1), rank=1, u=column, v=[[1]], w=column)))


def test_a_large_rule_is_read(read):
    rule = STRASSEN.kron(STRASSEN).kron(rules()["found_333_23"])
    assert read(writers.benson(rule)).rank == 1127


@pytest.mark.parametrize(("decimals", "excess"), [(15, "values"), (2, "digits")])
def test_a_large_numerical_solution_is_refused_without_long_arithmetic(read, decimals, excess):
    noise = np.random.default_rng(0).normal(size=(3, 36, 250)).round(decimals) / np.pi
    with pytest.raises(ValueError, match=f"more {excess} than the limit.*approximate"):
        read(writers.npz({"6,6,6": noise}))


@pytest.mark.parametrize("engine", ["portable", "native"])
def test_a_loaded_rule_runs_on_both_engines(read, engine):
    tree = fmm.Tree.stationary(read(writers.exp(HALVED)), 2)
    a, b = np.random.default_rng(0).integers(-9, 10, (2, 37, 37))
    with fmm.enable(fmm.Policy("fast", tree=tree, engine=engine)) as report:
        c = fmm.matmul(a.astype(float), b.astype(float))
    assert [(product.engine, product.levels) for product in report.products] == [(engine, 2)]
    np.testing.assert_array_equal(c, a @ b)


def test_published_samples_have_their_stated_quantities(published):
    stated = re.compile(r"^\| (\S+) .*exact over Q: True, \(nnz,Q,E\)=\((.*?)\)", re.MULTILINE)
    seen = 0
    for notes in published.glob("samples/*/SOURCES.md"):
        for name, quantities in stated.findall(notes.read_text(encoding="utf-8")):
            rule = Rule.load(notes.parent / name)
            assert f"{rule.nnz}, {rule.Q}, {rule.E}" == quantities
            seen += 1
    assert seen >= 7


@pytest.mark.parametrize(
    ("name", "key", "shape", "rank"),
    [
        ("triads/k077f44c8da3ab7d.m", None, (3, 4, 6), 54),
        ("triads/2x2x2_tensor.mpl", None, (2, 2, 2), 7),
        ("benson/grey323-15-89", None, (3, 2, 3), 15),
        ("alphatensor_npz/factorizations_r_subset.npz", "3,4,5", (3, 4, 5), 47),
        ("alphatensor_npz/factorizations_r_subset.npz", "4,4,4", (4, 4, 4), 49),
    ],
)
def test_other_published_samples_are_read(published, name, key, shape, rank):
    rule = Rule.load(published / "samples" / name, key)
    assert (rule.shape, rule.rank) == (shape, rank)


@pytest.mark.parametrize(
    ("name", "key", "message"),
    [
        ("benson/bini322-10-52-approx", None, "line 3: .*approximate"),
        ("kauers_exp/444-47-mod2.exp", None, "only mod 2"),
        ("alphatensor_npz/factorizations_f2.npz", "4,4,5", "only mod 2"),
    ],
)
def test_inexact_published_samples_are_refused(published, name, key, message):
    with pytest.raises(ValueError, match=message):
        Rule.load(published / "samples" / name, key)
