import io
import json

import numpy as np
import pytest
from scipy import sparse

from ffmservice import load_problem
from ffmservice.core.errors import InputError
from tests.design.bare_problems import BINS, covariance, small_problem
from tests.support import ffm

PROBLEM = small_problem()


def csr_keys(name, dense):
    matrix = sparse.csr_array(dense)
    parts = ("data", "indices", "indptr", "shape")
    return {f"{name}_{part}": np.array(getattr(matrix, part)) for part in parts}


def file_bytes(**changes):
    arrays = csr_keys("A", PROBLEM.A)
    arrays |= {key: getattr(PROBLEM, key) for key in ("rho", "c", "roi", "lam", "budget")}
    buffer = io.BytesIO()
    np.savez(buffer, **{key: each for key, each in (arrays | changes).items() if each is not None})
    return buffer.getvalue()


@pytest.fixture
def paths(tmp_path):
    (tmp_path / "problem.npz").write_bytes(file_bytes())
    return tmp_path / "problem.npz", tmp_path / "result.npz"


def test_the_result_holds_a_certified_design_and_is_not_overwritten(paths):
    problem, out = paths
    limits = csr_keys("organ_dose", np.ones((1, BINS))) | {"max_organ_dose": 30}
    problem.write_bytes(file_bytes(**limits, organ_names=["Glaskörper"], uper=3))
    done = ffm("solve", problem, "--gap", 0.001, "--out", out, "--json")
    assert done.returncode == 0 and "'uper' is ignored. Did you mean 'upper'?" in done.stderr
    with np.load(out) as result:
        assert result["loss"] == pytest.approx(covariance(PROBLEM, result["q"]).trace())
        assert result["lower_bound"] <= result["loss"] <= 1.001 * result["lower_bound"]
    assert "mean dose to Glaskörper (max_organ_dose)" in json.loads(done.stdout)["binding"]
    before, again = out.read_bytes(), ffm("solve", problem, "--out", out)
    assert again.returncode == 2 and "--overwrite" in again.stderr and out.read_bytes() == before


def test_a_gap_that_is_not_reached_shows_in_the_status(paths):
    problem, out = paths
    done = ffm("solve", problem, "--max-steps", 2, "--out", out)
    assert done.returncode == 1 and "--max-steps" in done.stderr
    with np.load(out) as result:
        assert result["stopped"] == "step limit"


def test_a_singular_problem_leaves_no_output_and_its_remedy_works(paths):
    problem, out = paths
    problem.write_bytes(file_bytes(**csr_keys("A", PROBLEM.A * (np.arange(8) != 7)), lam=0))
    done = ffm("solve", problem, "--out", out)
    assert done.returncode == 2 and "lam" in done.stderr and "Traceback" not in done.stderr
    assert list(out.parent.iterdir()) == [problem]
    done = ffm("solve", problem, "--lam", 0.1, "--goal", "least-dose", "--max-loss", 2)
    assert done.returncode == 0 and "least dose possible" in done.stdout


MALFORMED = {
    "empty": (b"", "not a whole .npz"),
    "text": (b"rho,c\n1,2\n", "not a whole .npz"),
    "cut off": (file_bytes()[:900], "not a whole .npz"),
    "flipped bytes": (file_bytes()[:300] + b"????" + file_bytes()[304:], "not a whole .npz"),
    "pickled": (file_bytes(rho=np.array([{}], object)), "plain arrays"),
    "no rho": (file_bytes(rho=None), "lacks rho"),
    "no indptr": (file_bytes(A_indptr=None), "A_indptr is missing"),
    "too few columns": (file_bytes(A_shape=[BINS, 3]), "A_indices must lie"),
    "too many rows": (file_bytes(A_shape=[10**12, 8]), "A_indptr must have"),
    "no shape": (file_bytes(A_shape=[]), "two positive numbers"),
    "falling indptr": (file_bytes(A_indptr=np.arange(BINS + 1)[::-1]), "must rise"),
    "later version": (file_bytes(version=2), "Upgrade"),
}


@pytest.mark.parametrize("fault", MALFORMED)
def test_malformed_files_are_refused(tmp_path, fault):
    content, message = MALFORMED[fault]
    (tmp_path / "bad.npz").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_problem(tmp_path / "bad.npz")
