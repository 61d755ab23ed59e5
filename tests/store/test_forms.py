import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from snowflaked.store import forms

names = st.text(min_size=1, max_size=20) | st.text("aA.*%~/-_ 2eE", min_size=1, max_size=8)
bodies = st.dictionaries(st.text(), st.none() | st.integers() | st.text() | st.lists(st.text()), max_size=5)


@given(bodies, st.none() | st.integers(1, 2**40))
@example({"format": 2, "half an emoji": "\ud83d"}, None)
def test_a_body_and_its_version_survive_being_stored(body, version):
    assert forms.decode(forms.encode(body, version)) == forms.Decoded(body, version)


def test_the_stored_form_is_readable_json_that_names_its_format():
    assert forms.encode({"nodes": ["é"]}).decode() == '{"format": 1, "body": {"nodes": ["é"]}}\n'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_document_that_an_editor_saved_is_still_read(encoding):
    text = json.dumps({"format": 1, "body": {"a": "é"}}, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    assert forms.decode(text.encode(encoding)).body == {"a": "é"}


@pytest.mark.parametrize(
    "data",
    [b"", b"\xff", b"[]", b"{}", b'{"format": 1}', b'{"format": true, "body": {}}', b"[" * 100_000],
    ids=lambda data: repr(data[:30]),
)
def test_damage_is_a_problem_and_never_an_exception(data):
    decoded = forms.decode(data)
    assert decoded.body is None and "damaged" in decoded.problem and not decoded.newer


@given(names)
@example("..")
@example("*")
def test_a_name_becomes_one_harmless_path_step_and_comes_back(name):
    znode, file = forms.to_znode_name(name), forms.to_file_name(name)
    for step in (znode, file):
        assert step.isascii() and not step.startswith(".") and not set(step) & set("/\\*\0 ")
    assert file == file.lower()
    assert forms.from_znode_name(znode) == forms.from_file_name(file) == name


@pytest.mark.parametrize("file", [".a.json.new", "a.json~", "A.json", "a~0.json", "%zz.json", "complete"])
def test_other_files_are_not_taken_for_documents(file):
    assert forms.from_file_name(file) is None
