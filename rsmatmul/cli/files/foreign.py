"""Recognise formats that are not read.

If they were taken for tables, several would give a wrong matrix.
"""

import re

from .text import line_of

_AS_NPY = "save the matrix as .npy, Zarr or CSV"
_BINARY = {
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB .mat file; {_AS_NPY}",
    rb"(?:.{512})?\x89HDF\r\n": f"an HDF5 file; {_AS_NPY}, or pass an h5py dataset to rsmatmul.matmul",
    rb"PAR1[\x00-\x08\x15]": f"a Parquet file; {_AS_NPY}",
    rb"ARROW1\0": f"an Arrow or Feather file; {_AS_NPY}",
    rb"Octave-1-[LB]": f"an Octave binary file; {_AS_NPY}",
    rb"\xd0\xcf\x11\xe0": "an Excel .xls file; save it as CSV",
    rb".{257}ustar[\0 ][0 ]": "a tar archive; unpack it",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive; unpack it",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it",
}
# Each is matched at the start of a line.
_TEXT = {
    r"(?i:[%# ]*matrixmarket +matrix)": "a Matrix Market banner, which must start the file with %%MatrixMarket",
    r"(?<!.\n)\d+ \d+ [MIRP] *\n\d+ \d+ \S+ *\n": "the header of a sparse matrix in SMS format; use Matrix Market",
    r" *\d\.\d+e[-+]\d+ +\* *\n| *Columns \d+ (?:through|and) \d+:? *\n": "MATLAB's or Octave's display of a matrix, "
    "with a scale factor or in pieces; save it with writematrix or csvwrite",
    r" *\[,1\]": "R's print of a matrix; save it with write.csv",
    r" *\( *[-+.\d][^,()\n]*, *[-+.\d][^,()\n]*\)(?: +\(| *\n)": "complex numbers as (real,imaginary) pairs, as "
    "Fortran writes them; write them as 1+2j",
    r"(?:[^#%\n]*[ ,;\t])?[-+]?[\d.]+[-+][ij][,;\s]": "complex numbers with Excel's bare i; write 1+i as 1+1i",
    r"[^#%\n]*\d[ED][-+]\d\d[-+]?\d?\.\d": "Fortran's fixed-width fields, and they touch; write them wider",
    r"(?:[^#%\n]* )?-?\d\.\d{3,}[-+]\d{3}\s": "Fortran's three-digit exponent without its E; use ES25.16E3",
}
_HEAD = 1 << 12


def refuse_binary(start: bytes) -> None:
    for magic, what in _BINARY.items():
        if re.match(magic, start, re.DOTALL):
            raise ValueError(f"it is {what}")


def refuse_text(text: str) -> None:
    head = text[:_HEAD]
    if re.search("\n# name: .*\n# type: ", head):
        if len(names := re.findall("\n# name: (.{1,40})", text)) > 1:
            raise ValueError(f"it holds {len(names)} Octave variables, {' and '.join(names[:3])}; save one to a file")
        if odd := re.search("\n# type: (?!(?:(?:float )?(?:matrix|scalar)|bool)\n(?!# ndims))(.*)", head):
            raise ValueError(f"it holds Octave's type {odd[1][:40]!r}, in a form that is no table; use csvwrite")
    for pattern, what in _TEXT.items():
        if found := re.search(rf"\n(?:{pattern})", head):
            raise ValueError(f"line {line_of(found)} has {what}")
