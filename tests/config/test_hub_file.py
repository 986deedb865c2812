import pytest

from aqdaq.config.hub import read_hub
from aqdaq.errors import InputError


def test_a_wrong_database_is_reported_at_its_key_and_without_its_password(tmp_path):
    path = tmp_path / "hub.toml"
    path.write_text('[storage]\nurl = "mysql://ada:hunter2@host/db"\n')
    with pytest.raises(InputError, match=r"line 2: storage\.url: names no database") as refusal:
        read_hub(path)
    assert "hunter2" not in str(refusal.value)
