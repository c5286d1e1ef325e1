import pytest

import unrolled
from unrolled.export.matlab.folder import export_matlab


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """One MATLAB export for the tests in Octave, so that each size is built once."""
    folder = tmp_path_factory.mktemp("matlab") / "it's a $HOME `pwd` [1] kanał"
    export_matlab(unrolled.load_model(), folder)
    return folder
