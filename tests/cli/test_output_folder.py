from ffmservice.cli.terminal import output_folder


def test_the_staging_folder_has_the_rights_of_any_new_folder(tmp_path):
    (tmp_path / "plain").mkdir()
    with output_folder(tmp_path / "out", False, ["a"]) as staging:
        assert staging.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_earlier_products_go_and_other_files_stay(tmp_path):
    (tmp_path / "a").mkdir()
    for name in ("a/inner", "b", "notes"):
        (tmp_path / name).write_text("old")
    with output_folder(tmp_path, True, ["a", "b"]) as staging:
        (staging / "a").write_text("new")
    assert {it.name: it.read_text() for it in tmp_path.iterdir()} == {"a": "new", "notes": "old"}
