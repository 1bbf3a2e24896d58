"""Large files: too large a plant is refused in little memory, and large variables beside one do no harm."""

import json
import tracemalloc

import numpy as np
import plant_files as files
import pytest
from numpy.testing import assert_array_equal
from plant_files import MATRICES, WRITERS, octave_text

from hifoopy import load_plant
from hifoopy._io.formats import mat5, text

N = 4200


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant"


@pytest.mark.parametrize("name", ["json", "octave", "csv"])
def test_too_many_states_in_a_text_file_are_refused_in_little_memory(name, path):
    row = "0," * (N - 1) + "0"
    if name == "json":
        path.write_text('{"B": 1, "C": 1, "A": [' + ",".join([f"[{row}]"] * N) + "]}")
    elif name == "octave":
        head = f"{octave_text('B', 1)}{octave_text('C', 1)}# name: A\n# type: matrix\n# rows: {N}\n"
        path.write_text(f"{head}# columns: {N}\n" + f"{row.replace(',', ' ')}\n" * N)
    else:
        path.mkdir()
        (path / "A.csv").write_text(f"{row}\n" * N)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"too large: it is {N}x{N}, and the limit is 4096"):
            load_plant(path)
        assert tracemalloc.get_traced_memory()[1] < 10e6  # the file has 35 MB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("chunk", [7, 16, 50])
def test_text_is_the_same_wherever_its_chunks_end(chunk, path, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", chunk)
    digits = "1 2 3 " * 40
    note = f"# name: note\n# type: string\n# elements: 1\n# length: {len(digits)}\n{digits}\n"
    path.write_text(note + "".join(octave_text(*pair) for pair in MATRICES.items()))
    assert_array_equal(load_plant(path).A, MATRICES["A"])

    pages = np.random.default_rng(0).normal(size=(3, 3, 2))
    variables = MATRICES | {"A": pages, "note": digits, "log": np.arange(6000.0), "mixed": [digits, [1] * 99]}
    WRITERS["json"](path, variables)
    plants = load_plant(path)
    assert_array_equal(np.dstack([plant.A for plant in plants]), pages)
    assert_array_equal(plants[1].C, MATRICES["C"])
    path.write_text(content := path.read_text()[:-1] + ",,}")
    with pytest.raises(ValueError, match=f"not valid JSON.*line {content.count(chr(10)) + 1},"):
        load_plant(path)


def test_a_lack_of_memory_is_not_called_damage(path, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    WRITERS["json"](path, MATRICES)
    monkeypatch.setattr(json, "loads", exhausted)
    with pytest.raises(ValueError, match="plant: there is not enough memory"):
        load_plant(path)


def test_a_large_struct_array_beside_the_plant_in_version_73(path):
    pytest.importorskip("h5py")
    log = [dict.fromkeys((f"field{i}" for i in range(40)), 1.0)] * 1000
    WRITERS["mat73"](path, {"Log": log, "P": [MATRICES, MATRICES | {"A": np.eye(3)}]})
    assert_array_equal([plant.A for plant in load_plant(path, variable="P")], [MATRICES["A"], np.eye(3)])


@pytest.mark.parametrize("pack", [bytes, files.compressed])
def test_arrays_beyond_the_budget_are_skipped_in_version_7(pack, path, monkeypatch):
    monkeypatch.setattr(mat5, "MAX_VALUES", 1000)
    entry = files.record({f"field{i}": files.numbers(1) for i in range(40)})
    log = files.array(1, (1, 100), entry * 100, "log")
    plant = {"log": files.cells(*[entry] * 100)} | {name: files.numbers(M) for name, M in MATRICES.items()}
    path.write_bytes(files.mat5(pack(log), pack(files.record(plant, "P"))))
    assert_array_equal(load_plant(path).A, MATRICES["A"])
