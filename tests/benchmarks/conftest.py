import pytest


@pytest.fixture
def show(capsys):
    def show(*lines):
        with capsys.disabled():
            print("", *lines, sep="\n")

    return show
