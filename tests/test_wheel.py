"""The built wheel holds the whole package, and works with no extras."""

import subprocess
import sys
import zipfile

import pytest

from tests.test_docs import ROOT, code_of

WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["arviz", "matplotlib", "pandas", "scipy"]))
"""


@pytest.mark.slow
def test_the_readme_example_runs_from_the_wheel(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
        packed = {name for name in archive.namelist() if ".dist-info" not in name}
    files = [*ROOT.glob("torchsmc/**/*.py"), *ROOT.glob("torchsmc/**/*.cuh")]
    source = {path.relative_to(ROOT).as_posix() for path in files}
    assert packed == source | {"torchsmc/py.typed"}

    program = WITHOUT_EXTRAS + code_of(ROOT / "README.md")[0] + "print(torchsmc.pyro.__file__)"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert "log-likelihood" in printed and str(tmp_path.resolve()) in printed
