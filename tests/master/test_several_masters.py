"""Several masters compute one product, under the real mpiexec of this environment."""

import pytest

from tests.support.harness import ROOT, has_ulfm, on_mpi

pytestmark = pytest.mark.cluster


def trials(tmp_path, masters, *names, launcher="launch"):
    return on_mpi(launcher, masters + 4, ROOT / "tests" / "master" / "mpi_scripts.py", masters, *names, cwd=tmp_path)


def assert_passed(done, masters):
    assert (done.returncode, done.stdout.count("passed")) == (0, masters), done.stdout + done.stderr


def test_products(tmp_path):
    names = ["every_cut_and_kind", "other_operands", "wide_blocks", "stored_operands", "memory_and_traffic", "labels"]
    assert_passed(trials(tmp_path, 3, *names), 3)


def test_leading_bits_and_secrets(tmp_path):
    names = ["leading_bits", "secrets", "a_stored_secret_of_which_one_master_draws_new_masks"]
    assert_passed(trials(tmp_path, 3, *names), 3)


def test_troubles(tmp_path):
    names = [
        "every_scheme",
        "troubles",
        "each_master_decodes_from_those_who_were_honest_with_it",
        "one_honest_worker_is_enough",
        "all_raise",
        "resuming",
        "messages_of_every_length_in_pieces",
        "workers_are_in_no_communicator_that_carries_pickles",
        "a_frozen_worker",
    ]
    assert_passed(trials(tmp_path, 3, *names), 3)


def test_a_hostile_worker_under_plain_mpiexec(tmp_path):
    assert_passed(trials(tmp_path, 2, "a_hostile_worker", launcher="plain"), 2)


def test_a_killed_worker(tmp_path):
    done = trials(tmp_path, 2, "a_killed_worker")
    if has_ulfm():
        assert_passed(done, 2)
    else:
        assert (done.returncode != 0, "passed" in done.stdout, "Traceback" in done.stderr) == (True, False, False)


def test_a_master_that_leaves_ends_the_call_on_the_others(tmp_path):
    done = trials(tmp_path, 2, "a_master_leaves")
    assert (done.returncode, done.stdout.count("passed")) == (1, 1), done.stdout + done.stderr
    assert "the user's own mistake" in done.stderr


def test_a_master_that_dies_is_named(tmp_path):
    done = trials(tmp_path, 2, "a_master_dies")
    assert (done.returncode != 0, done.stdout.count("passed")) == (True, has_ulfm()), done.stdout + done.stderr
