import pytest


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return {"file": path, **options}

    return save
