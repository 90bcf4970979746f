import random

import pytest

from jaxfish.session.entries import Entries


def sizes(folder):
    return sum(path.stat().st_size for path in folder.glob("*.compiled"))


def test_any_damage_makes_an_entry_absent(tmp_path):
    entries, choose = Entries(tmp_path, 10**6), random.Random(0)
    entries.write("solve", "key", value := choose.randbytes(500))
    (path,) = tmp_path.iterdir()
    sound = path.read_bytes()
    assert entries.read("solve", "key") == value
    for at in choose.sample(range(len(sound)), 50):
        flipped = sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]
        for damaged in (flipped, sound[:at], sound + sound[at:]):
            path.write_bytes(damaged)
            assert entries.read("solve", "key") is None


def test_a_sound_entry_under_anothers_name_is_absent(tmp_path):
    entries = Entries(tmp_path, 10**6)
    entries.write("a", "first", b"1")
    entries.write("b", "second", b"2")
    first, second = sorted(tmp_path.iterdir())
    first.replace(second)
    assert entries.read("b", "second") is None


def test_the_limit_holds_and_the_longest_unused_go_first(tmp_path):
    (tmp_path / "notes.txt").write_bytes(bytes(50_000))
    entries = Entries(tmp_path, 20_000)
    for number in range(100):
        entries.write("solve", str(number), bytes(1000))
        assert entries.read("solve", "0") is not None
        assert sizes(tmp_path) <= 20_000
    assert entries.read("solve", "1") is None
    assert entries.read("solve", "99") is not None
    assert (tmp_path / "notes.txt").stat().st_size == 50_000


@pytest.mark.parametrize(("folder", "limit"), [("file/cache", 10**6), ("cache", 50)])
def test_what_cannot_be_kept_is_just_absent(tmp_path, folder, limit):
    (tmp_path / "file").touch()
    entries = Entries(tmp_path / folder, limit)
    entries.write("solve", "key", bytes(100))
    assert entries.read("solve", "key") is None


def test_an_entry_that_others_could_have_written_is_absent(tmp_path):
    entries = Entries(tmp_path, 10**6)
    entries.write("solve", "key", b"1")
    assert entries.read("solve", "key") == b"1"
    next(tmp_path.iterdir()).chmod(0o666)
    assert entries.read("solve", "key") is None
