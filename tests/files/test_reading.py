"""Settings files as people type and save them."""

from selfopt.files.text import read_text


def test_a_stray_byte_does_not_garble_the_other_letters(tmp_path):
    (path := tmp_path / "a.toml").write_bytes("Kühler °C ".encode() + "Rücklauf".encode("cp1252"))
    assert read_text(path) == "Kühler °C Rücklauf"
