import json
import subprocess
import sys

import numpy as np
import pytest
import zarr

from bigtrace.io import container
from bigtrace.io.container import writer
from bigtrace.io.container.encoding import DirectEncoding, ZarrEncoding

ARRAYS = {
    "scalar": np.float64(3),
    "empty": np.zeros((5, 0)),
    "zeros": np.zeros(70, np.uint16),
    "flags": np.array([True, False]),
    "padded": np.arange(303, dtype=">i4").reshape(3, -1).T,
}


@pytest.mark.parametrize("name", ARRAYS)
def test_local_files_are_what_zarr_would_write(name, monkeypatch):
    monkeypatch.setattr(writer, "ARRAY_CHUNK_BYTES", 500)

    def files(encoding):
        found = {}
        out = writer.Writer("thing", 1, lambda f, data: found.update({f: bytes(data)}), encoding)
        out.write_array("x", ARRAYS[name])
        stored = {file: zarr.core.buffer.cpu.Buffer.from_bytes(d) for file, d in found.items()}
        array = zarr.open_array(zarr.storage.MemoryStore(stored), path="x", mode="r")
        assert np.array_equal(array[...], ARRAYS[name])
        return found | {"x/zarr.json": json.dumps(array.metadata.to_dict(), default=str)}

    assert files(DirectEncoding()) == files(ZarrEncoding())


def test_a_local_container_needs_no_zarr(tmp_path):
    code = (
        "import sys; from bigtrace.io import container\n"
        "with container.create(sys.argv[1], 'thing', 1) as out: out.write_array('x', [1, 1, 1])\n"
        "container.verify(sys.argv[1]); sys.exit('zarr' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "c"]).returncode == 0
    assert container.open_container(tmp_path / "c", "thing", 1).read_array("x").sum() == 3
