"""The files that a released library saved open whole."""

from pathlib import Path

from compiling import compile_program, document
from harness import run
from releases import each_release

PROGRAM = Path(__file__).with_name("library_files.rs")


def variants_of(docs, enum):
    found = (it["inner"]["enum"] for it in docs["index"].values() if it["name"] == enum)
    return {docs["index"][str(number)]["name"] for it in found for number in it["variants"]}


@each_release()
def test_every_entry_its_place_and_deadline_and_the_settings_come_back(
    release, todays_library, tmp_path
):
    then, now, files = tmp_path / "then", tmp_path / "now", tmp_path / "files"
    library = todays_library([])
    compile_program(release, PROGRAM, then, *["--cfg=encodings"] * release.has("encodings"))
    compile_program(release, PROGRAM, now, library=library)
    files.mkdir()
    run(then, "write", files, timeout=120)

    docs = document(release, [], tmp_path)
    wanted = variants_of(docs, "Encoding") | variants_of(docs, "Policy")
    written = {word for file in files.iterdir() for word in file.stem.split("-")}
    assert "Lru" in wanted and wanted <= written, f"add {wanted - written} to {PROGRAM.name}"

    expected, found = (
        run(it, "list", files, timeout=120).stdout.splitlines() for it in [then, now]
    )
    assert len(expected) == 4001 * len(list(files.iterdir()))
    for line, expected_line in zip(found, expected, strict=True):
        assert line == expected_line
