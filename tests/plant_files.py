"""Writers of plant files in every format, for tests/io and benchmarks/mutated_files.py."""

import json
import struct
import zlib

import numpy as np
import scipy.io
import scipy.sparse

MATRICES = {
    "A": np.array([[-1.5, 2.25, 0], [0.125, -1234.5, 1], [3, 1e-3, -7.75]]),
    "B": np.array([[0.5], [1.25], [-2]]),
    "C": np.array([[1, 0.5, 0], [0, 1, 2.5]]),
    "D": np.array([[0.25], [0]]),
}


def dense(value):
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def write_json(path, variables):
    path.write_text(json.dumps(variables, default=lambda value: dense(value).tolist(), indent=1))


def write_npz(path, variables, save=np.savez):
    with open(path, "wb") as file:
        save(file, **{name: dense(value) for name, value in variables.items()})


def write_csv(path, variables):
    path.mkdir(exist_ok=True)
    for name, value in variables.items():
        np.savetxt(path / f"{name}.csv", np.atleast_1d(dense(value)), delimiter=",", fmt="%.17g")


def write_matrix_market(path, variables):
    path.mkdir(exist_ok=True)
    for name, value in variables.items():
        scipy.io.mmwrite(
            path / f"{name}.mtx", value if scipy.sparse.issparse(value) else np.atleast_2d(value)
        )


def octave_text(name, value):
    head = f"# name: {name}\n# type: "
    if isinstance(value, dict):
        fields = "".join(octave_text(*field) for field in value.items())
        return f"{head}scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{fields}\n\n"
    if scipy.sparse.issparse(value):
        coo = value.tocsc().tocoo()
        body = "".join(f"{i + 1} {j + 1} {x}\n" for i, j, x in zip(coo.row, coo.col, coo.data, strict=True))
        kind = f"sparse matrix\n# nnz: {coo.nnz}"
    else:
        value = np.atleast_2d(value)
        kind, body = "matrix", "".join(f" {' '.join(map(str, row))}\n" for row in value)
    return f"{head}{kind}\n# rows: {value.shape[0]}\n# columns: {value.shape[1]}\n{body}\n\n"


def write_octave(path, variables):
    path.write_text("# Created by Octave\n" + "".join(octave_text(*pair) for pair in variables.items()))


def write_mat73(path, variables):
    import h5py

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for field in value.items():
                put(node, *field)
        elif isinstance(value, list) and isinstance(value[0], dict):  # an array of structs
            node, cells = group.create_group(name), {}
            for key in value[0]:
                for each in value:  # equal entries share a node, which keeps a long array quick to write
                    if id(each[key]) not in cells:
                        cells[id(each[key])] = put(
                            file.require_group("#refs#"), f"{name}{len(cells)}", each[key]
                        )
                node.create_dataset(
                    key, data=[[cells[id(each[key])]] for each in value], dtype=h5py.ref_dtype
                )
        elif scipy.sparse.issparse(value):
            node, value = group.create_group(name), value.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(
            "struct" if isinstance(node, h5py.Group) and not scipy.sparse.issparse(value) else "double"
        )
        return node.ref

    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in variables.items():
            put(file, *variable)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "json": write_json,
    "npz": write_npz,
    "compressed-npz": lambda path, variables: write_npz(path, variables, np.savez_compressed),
    "csv": write_csv,
    "matrix-market": write_matrix_market,
    "octave": write_octave,
    "mat4": lambda path, variables: scipy.io.savemat(path, variables, appendmat=False, format="4"),
    "mat6": lambda path, variables: scipy.io.savemat(path, variables, appendmat=False),
    "mat7": lambda path, variables: scipy.io.savemat(path, variables, appendmat=False, do_compression=True),
    "mat73": write_mat73,
}
WITH_STRUCTS = ("json", "octave", "mat6", "mat7", "mat73")


# What savemat cannot write is put together from the format's elements.


def element(kind, content, order="<"):
    return struct.pack(f"{order}2I", kind, len(content)) + content + bytes(-len(content) % 8)


def array(kind, shape, content, name="", order="<"):
    flags = element(6, struct.pack(f"{order}2I", kind, 0), order)
    sizes = element(5, np.array(shape, f"{order}i4").tobytes(), order) if shape else b""
    return element(14, flags + sizes + element(1, name.encode(), order) + content, order)


def numbers(value, name="", dtype="<f8"):
    matrix = np.atleast_2d(np.asarray(value, dtype))
    kind, stored = {"f8": (6, 9), "u1": (9, 2), "u4": (13, 6)}[dtype[1:]]
    return array(kind, matrix.shape, element(stored, matrix.tobytes("F"), dtype[0]), name, dtype[0])


def record(fields, name=""):
    keys = element(5, struct.pack("<i", 32)) + element(
        1, b"".join(k.encode().ljust(32, b"\0") for k in fields)
    )
    return array(2, (1, 1), keys + b"".join(fields.values()), name)


def cells(*items):
    return array(1, (len(items), 1), b"".join(items))


def text(value):
    return array(4, (1, len(value)), element(4, value.encode("utf-16-le")))


def compressed(variable):
    packed = zlib.compress(variable)
    return struct.pack("<2I", 15, len(packed)) + packed


def mat5(*variables, order="<"):
    return b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}2H", 0x100, 0x4D49) + b"".join(variables)


def modern_object(name, kind, data, *, delay=0.0, version=2, own=None):
    """A MAT-file with one object, laid out as MATLAB does: the model refers to an object with its data.

    A list of data makes an array of models. `own` are the model's further properties.
    """

    def opaque(name, kind, content):
        return array(17, (), element(1, b"MCOS") + element(1, kind.encode()) + content, name)

    def reference(class_number, *objects):
        return numbers(np.c_[[0xDD000000, 2, len(objects), 1, *objects, class_number]], dtype="<u4")

    members = [each | {"Delay": record({"Input": numbers(delay)})} for each in np.ravel(data)]
    objects = [{"Data_": reference(2, *range(2, 2 + len(members)))} | (own or {}), *members]
    keys = [kind, f"{kind}data", *objects[0], *members[0]]
    strings = "\0".join([*keys, ""]).encode()
    values, table, properties = [], [0] * 6, [0, 0]
    for number, fields in enumerate(objects, 1):
        table += [min(number, 2), 0, 0, 0, number, number]
        properties.append(len(fields))
        for key, value in fields.items():
            properties += [1 + keys.index(key), 1, len(values)]
            values.append(value)
        properties += [0] * (len(properties) % 2)
    regions = [
        strings + bytes(-len(strings) % 8),
        *(
            np.array(words, "<u4").tobytes()
            for words in (
                [0, 0, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0],
                [],
                table,
                properties,
            )
        ),
    ]
    offsets = 40 + np.cumsum([len(region) for region in regions])
    table = np.array([version, len(keys), *offsets, 0, 0, 0], "<u4").tobytes() + b"".join(regions)
    contents = cells(numbers(np.c_[list(table)], dtype="<u1"), element(14, b""), *values)
    store = record({"MCOS": opaque("", "FileWrapper__", contents)})
    return mat5(opaque(name, kind, reference(1, 1)), numbers(list(b"\0\1IM\0\0\0\0" + store), dtype="<u1"))


def write_modern_ss(path, variables):
    data = {name.lower(): numbers(dense(variables[name])) for name in "ABCD"}
    path.write_bytes(modern_object("sys", "ss", data | {"Ts": numbers(variables.get("Ts", 0))}))
