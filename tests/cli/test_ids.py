import os
import re

import pytest

SOURCE = """\
# class_id="..." in a comment, with 報告
\f
TEXT = 'class_id="..."'
class 報(Base[...], note="報...", class_id="..."): ...
class Outer:
    class Inner(
        Base,
        class_id = '''...''',  # ...
    ): pass"""


def findings(result):
    return [(it["path"], it["line"], it["kind"], it["name"]) for it in result.json["problems"]]


def test_each_kind_of_bad_id_is_found(cli, tmp_path):
    (tmp_path / "a.py").write_text(
        'class A(S, class_id="abc12300"): ...\n'
        'class B(S, class_id="..."): ...\n'
        'class C(S, class_id="xyz"): ...\n'
        "class D(S, class_id=COMPUTED): ...\n"
        'if x:\n class E(S, class_id="11111111"): ...\n'
        'else:\n class E(S, class_id="11111111"): ...\n'
    )
    (tmp_path / "b.py").write_text('def f():\n class A(S, class_id="ABC1-23"): ...\n')
    (tmp_path / "c.py").write_text('\nclass A(S, class_id="..."\n')
    (tmp_path / "template.py").write_text("{{ not python }")
    (tmp_path / "link.py").symlink_to("a.py")
    for folder in (".git", "build", "env"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.py").write_text('class A(S, class_id="..."): ...')
    (tmp_path / "env" / "pyvenv.cfg").touch()

    assert findings(cli("ids", "--json")) == [
        ("a.py", 2, "placeholder", "B"),
        ("a.py", 3, "invalid", "C"),
        ("b.py", 2, "duplicate", "f.A"),
        ("b.py", 2, "short", "f.A"),
        ("c.py", 2, "skipped", None),
    ]
    result = cli("ids")
    assert result.code == 1
    assert "b.py:2: duplicate: f.A has the id of A (a.py:1)" in result.out


@pytest.mark.parametrize(
    ("header", "encoding", "newline"),
    [
        ("", "utf-8", "\n"),
        ("", "utf-8-sig", "\r\n"),
        ("", "utf-8", "\r"),
        ("# coding: shift_jis\n", "shift_jis", "\r\n"),
        ("#!/usr/bin/python\n# -*- coding: gbk -*-\n", "gbk", "\n"),
    ],
)
def test_fix_changes_no_other_byte(cli, tmp_path, header, encoding, newline):
    def encoded(text):
        return (header + text).replace("\n", newline).encode(encoding)

    (path := tmp_path / "a.py").write_bytes(encoded(SOURCE))
    path.chmod(0o750)
    assert cli("ids", "--fix").code == 0

    one, other = re.findall("[0-9a-f]{16}", path.read_bytes().decode(encoding))
    assert one != other
    expected = SOURCE.replace('"..."):', f'"{one}"):').replace("'...'", f"'{other}'")
    assert path.read_bytes() == encoded(expected)
    assert path.stat().st_mode & 0o777 == 0o750
    assert cli("ids", "--fix") == (0, "Classes: 2. Fixed: 0. Problems: 0.\n", "")
    assert os.listdir() == ["a.py"]


def test_fix_quotes_an_ellipsis_and_keeps_a_link(cli, tmp_path):
    (tmp_path / "a.py").write_text("class A(S, class_id=...): ...")
    (tmp_path / "link.py").symlink_to("a.py")
    assert cli("ids", "--fix", "link.py").code == 0
    fixed = (tmp_path / "a.py").read_text()
    assert re.fullmatch(r'class A\(S, class_id="[0-9a-f]{16}"\): \.\.\.', fixed)
    assert (tmp_path / "link.py").is_symlink()


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (SOURCE.encode("utf-16"), "UTF-16"),
        ('\n\n# é\nclass A(S, class_id="..."): ...'.encode("cp1252"), "a.py:3: skipped: This is"),
        (b'class A(S, class_id="\\x2e.."): x.y', "by hand"),
        (b'class A(S, class_id="\\x2e\\x2e\\x2e"): pass', "by hand"),
    ],
)
def test_file_that_cannot_be_fixed_is_reported_and_untouched(cli, tmp_path, data, reason):
    (tmp_path / "a.py").write_bytes(data)
    result = cli("ids", "--fix")
    assert result.code == 1
    assert reason in result.out
    assert (tmp_path / "a.py").read_bytes() == data


def test_fix_enters_folders_and_keeps_the_ids_that_are_there(cli, tmp_path):
    (folder := tmp_path / "package").mkdir()
    (folder / "notes.txt").write_text('class A(S, class_id="..."): ...')
    kept = 'class A(S, class_id="abc12300"): ...\n'
    (folder / "a.py").write_text(kept + 'class B(S, class_id="..."): ...')
    assert cli("ids", "--fix").out.endswith("Classes: 2. Fixed: 1. Problems: 0.\n")
    assert (folder / "a.py").read_text().startswith(kept)


def test_read_only_file_is_not_replaced(cli, tmp_path, monkeypatch):
    (tmp_path / "a.py").write_text(SOURCE, "utf-8")
    # A mode would not stop root, who runs the tests in a container.
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    assert "a.py:1: skipped: The file is read-only." in cli("ids", "--fix").out
    assert (tmp_path / "a.py").read_text("utf-8") == SOURCE
