"""What cannot be read for sure is refused, with the file, the line and the cause."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_service.errors import InputError
from tests.support.bad_logs import HEADER, REFUSALS
from tests.support.logs import CLEAN, WAYS, read, save


@pytest.mark.parametrize("cause", REFUSALS)
def test_the_message_names_the_file_and_the_cause(tmp_path, cause):
    path = save(tmp_path, REFUSALS[cause])
    with pytest.raises(InputError) as refusal:
        read(path)
    [line] = str(refusal.value).splitlines()
    assert line.startswith(str(path))
    assert cause in line


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"amps": "I"}, "no log column 'amps'"),
        ({"current_a": "Shunt"}, "there is no column 'Shunt'; the columns are"),
        ({"cell_*_v": "Block"}, "needs one \\*"),
    ],
)
def test_a_faulty_mapping_is_named(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(save(tmp_path, CLEAN), columns=columns)


def test_the_files_of_one_log_must_have_the_same_cells(tmp_path):
    with pytest.raises(InputError, match=r"b\.csv, line 1: this has 1 cells, and the log before it 2"):
        read(save(tmp_path, CLEAN), save(tmp_path, HEADER + "800,1,3.3\n", "b.csv"))


@settings(max_examples=200)
@given(st.sampled_from(sorted(WAYS)), st.randoms(use_true_random=True))
def test_a_damaged_file_gives_finite_times_or_a_message_and_never_a_crash(tmp_path_factory, way, rng):
    content = bytearray(WAYS[way] if isinstance(WAYS[way], bytes) else WAYS[way].encode())
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(rng.choice([120, len(content)]))
        content[at : at + rng.randint(0, 9)] = bytes(rng.choices(b'09.,;:/-"e \t\n\0\xff(', k=rng.randint(0, 4)))
    with suppress(InputError):
        rows, _ = read(save(tmp_path_factory.getbasetemp(), bytes(content)))
        assert all(abs(row[0]) < float("inf") for row in rows)
