import pytest

from bigtrace import memory
from bigtrace.errors import InputError


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2 * 10**9), ("2GiB", 2**31), (" .5 m", 500_000), (123, 123)]
)
def test_sizes(text, size):
    assert memory.parse_memory(text) == size
    assert memory.parse_memory(memory.format_bytes(size)) == pytest.approx(size, rel=0.005)


@pytest.mark.parametrize("text", ["", "lots", "-1GB", "0", "1e9", True])
def test_what_is_not_a_size(text):
    with pytest.raises(InputError, match="such as 2GB"):
        memory.parse_memory(text)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_default_follows_a_containers_limit(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("2000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(memory, "resident", lambda: 1000)
    assert memory.parse_memory(None) == 1600
