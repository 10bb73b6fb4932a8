"""The apostrophe that keeps a spreadsheet from running a CSV cell, such as `=A1`, as a formula."""

import pyarrow as pa
import pyarrow.compute as pc

# Text that looks guarded already is guarded again, so that reading it back is exact.
_FORMULA = r"'*(\s*[=+@-]|[\t\r])"
_NUMBER = r"^'?[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def added(cells: pa.Array) -> pa.Array:
    """Put an apostrophe before each cell that would run."""
    return pc.if_else(_is_like(cells, f"^{_FORMULA}"), _prefixed(cells), cells)


def removed(cells: pa.Array) -> pa.Array:
    """Undo `added`."""
    return pc.if_else(_is_like(cells, f"^'{_FORMULA}"), pc.utf8_slice_codeunits(cells, 1), cells)


def _is_like(cells: pa.Array, pattern: str) -> pa.Array:
    is_number = pc.match_substring_regex(cells, _NUMBER)
    return pc.and_not(pc.match_substring_regex(cells, pattern), is_number)


def _prefixed(cells: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise("'", cells, "")
